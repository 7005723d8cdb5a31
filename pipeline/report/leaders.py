"""A comparison's verdicts, as sentences."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.analysis.baseline import Baseline
from drapsweep.pipeline.analysis.names import capitalised, label_name, method_name, metric_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.analysis.sets import DiversitySets
from drapsweep.pipeline.digits import percent
from drapsweep.pipeline.messages import counted, listed
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.stats.comparison import BEST, TRADE_OFF, Comparison
from drapsweep.pipeline.stats.paired import OBJECTION, sign_test
from drapsweep.solver.arrays import Mask, RealArray

_FIELDS_TOLD = 5


@dataclass(frozen=True)
class _Story:
    comparison: Comparison
    sample: Sample
    values: RealArray  # of the metric, in the shape of the comparison's outcomes
    kind: str  # what a contender is
    name: Callable[[int, int], str]  # of a contender in a field
    in_general: list[str]  # each contender's name, whatever the field
    places: list[str]  # each field's

    @property
    def _metric(self) -> str:
        return metric_name(self.sample.metric)

    @property
    def _incomplete(self) -> Mask:
        return np.broadcast_to(self.comparison.incomplete, len(self.places))

    @property
    def _no_verdict(self) -> str:
        return f"there is no verdict, because some runs have no value of {self.sample.metric}."

    def _median(self, contender: int, field: int) -> str:
        """Return words such as "a median phase error of 0.0451", with the median that the tables have."""
        values = self.values[contender, field]
        median = float(descriptive.median(values))
        text = f"a median {self._metric} {'' if self.sample.is_rounding(median) else 'of '}"
        text += self.sample.format_value(median)
        if failed := self.comparison.tried[contender, field] - descriptive.count(values):
            text += f" (without its {counted(failed, 'failed run')})"
        return text

    def _against(self, one: int, other: int, field: int) -> str:
        """The figures behind a verdict on two, with the first as the subject."""
        tests = self.comparison.test_pairs(*np.array([[one], [other], [field]]))
        stacks = int(tests.stacks[0, 0])
        text = f"does better on {percent(tests.win_rate[0, 0])} of {stacks:,} stacks"
        if tests.far_off.any():
            text += f", and is far off in {tests.far_off[0, 0]:,} runs against {tests.far_off[1, 0]:,}"
        return text

    def _trade_off(self, field: int) -> str:
        """Describe a trade-off, beginning with the side that is usually better and sometimes much worse."""
        comparison = self.comparison
        traded = np.flatnonzero(comparison.verdicts[:, field] == TRADE_OFF)
        pairs = np.flatnonzero(comparison.trade_offs[..., field].any(axis=0))
        if not pairs.size:
            return f"no {self.kind} is best: each is beaten by another."
        sides = np.array(comparison.pairs)[:, pairs[0], field]
        spared = comparison.paired_tests.spared[:, pairs[0], field]
        if sign_test(spared.max(), spared.min()) <= OBJECTION:
            risky, safe = sides[np.argsort(spared)].tolist()
            text = (
                f"there is a trade-off between typical {self._metric} and reliability. {self.name(risky, field)} has "
                f"{self._median(risky, field)}, and {self.name(safe, field)} has {self._median(safe, field)}; "
                f"the first {self._against(risky, safe, field)}."
            )
        else:
            safe, risky = sides[np.argsort(comparison.paired_tests.wins[:, pairs[0], field])].tolist()
            text = (
                f"there is a trade-off. {self.name(risky, field)} {self._against(risky, safe, field)}, but where "
                f"{self.name(safe, field)} does better, it does so by more."
            )
        if others := [self.name(each, field) for each in traded.tolist() if each not in (safe, risky)]:
            text += f" It extends to {listed(others)}."
        return text

    def _tie(self, field: int, by_rank: list[int]) -> str:
        comparison = self.comparison
        tied = by_rank[: np.count_nonzero(comparison.verdicts[:, field])]
        names = listed([self.name(each, field) for each in tied])
        text = f"these trials cannot tell which of {names} is best"
        if all(map(self.sample.is_rounding, comparison.medians[tied, field])):
            text += f", since each has a median {self._metric} {self.sample.format_value(0)}, which is rounding"
        beaten = [each for each in by_rank[len(tied) :] if descriptive.count(self.values[each, field])]
        if len(beaten) == 1:
            text += f"; {self.name(beaten[0], field)} is beaten"
        elif beaten:
            text += f"; the other {len(beaten):,} are beaten"
        return f"{text}."

    def _verdict(self, field: int) -> str:
        comparison = self.comparison
        by_rank = np.argsort(comparison.ranks[:, field]).tolist()
        leader = by_rank[0]
        name = self.name(leader, field)
        verdicts = comparison.verdicts[:, field]
        if verdicts[leader] == BEST:
            against = f"Against the next, {self.name(by_rank[1], field)}, it {self._against(leader, by_rank[1], field)}"
            return f"{name} is best, with {self._median(leader, field)}. {against}."
        if TRADE_OFF in verdicts:
            return self._trade_off(field)
        if verdicts[leader]:
            return self._tie(field, by_rank)
        if comparison.may_be_best[:, field].sum() == 1:
            return f"{name} has {self._median(leader, field)}."
        return f"one trial cannot tell one {self.kind} from another."

    def _in_field(self, field: int) -> str:
        comparison = self.comparison
        if self._incomplete[field]:
            return self._no_verdict
        if not comparison.may_be_best[:, field].any():
            return "every run failed."
        text = self._verdict(field)
        if failed := [self.name(each, field) for each in np.flatnonzero(comparison.always_failed[:, field]).tolist()]:
            text += f" Every run of {listed(failed)} failed."
        return text

    def _over_all(self, fields: list[int]) -> str:
        comparison = self.comparison
        sign = self.sample.sign
        bests = sign * np.fmin.reduce(sign * descriptive.median(self.values[:, fields]))
        span = " to ".join(dict.fromkeys(map(self.sample.format_value, (bests.min(), bests.max()))))
        verb = "runs from" if " to " in span else "is"
        text = f"Over {counted(len(fields), 'condition')}, the best median {self._metric} {verb} {span}."
        if comparison.entrants.max() == 1:
            return text
        winners, _ = np.nonzero(comparison.verdicts == BEST)
        if wins := Counter(self.in_general[each] for each in winners):
            each = listed([f"{name} in {count:,}" for name, count in wins.most_common()])
            text += f" One {self.kind} is best in {wins.total():,} of them: {each}."
        else:
            text += f" In none of them is one {self.kind} shown to be best."
        everywhere = [self.in_general[each] for each in np.flatnonzero(comparison.may_be_best[:, fields].all(axis=1))]
        if everywhere and wins.total() < len(fields):
            text += f" Never beaten: {listed(everywhere)}."
        if traded := np.count_nonzero((comparison.verdicts == TRADE_OFF).any(axis=0)):
            text += f" In {traded:,} there is a trade-off."
        return text

    def _in_short(self, fields: list[int]) -> list[str]:
        """Summarise many fields, and count those that allow no verdict."""
        has_values = self.comparison.may_be_best.any(axis=0)
        judged = np.flatnonzero(has_values & ~self._incomplete).tolist()
        found = [self._over_all(judged)] if judged else []
        of_all = f"of the {len(fields):,} conditions"
        if incomplete := int(self._incomplete.sum()):
            found.append(f"In {incomplete:,} {of_all} {self._no_verdict}")
        if failed := len(fields) - len(judged) - incomplete:
            found.append(f"In {failed:,} {of_all}, every run failed.")
        return found

    def sentences(self) -> list[str]:
        comparison = self.comparison
        fields = np.flatnonzero((comparison.entrants > 0) | self._incomplete).tolist()
        if len(fields) > _FIELDS_TOLD:
            return self._in_short(fields)
        found = []
        for field in fields:
            text = self._in_field(field)
            if self.places[field]:
                text = f"With {self.places[field]}, {text}"
            elif text.startswith(("there ", "these ", "one trial", "no ", "every ")):  # a name keeps its case
                text = capitalised(text)
            found.append(text)
        return found


def verdicts(sample: Sample) -> list[str]:
    runs = sample.runs
    if len(sample.methods) > 1 and not sample.variable.needs_solve:
        return [f"The {metric_name(sample.metric)} depends only on the stack, so it is the same for every method."]

    def name(method: int, condition: int) -> str:
        return method_name(runs.sweep, runs.method_label(sample.source[method, condition], condition))

    methods = [method_name(runs.sweep, label) for label in sample.methods]
    places = list(map(Baseline.of(runs.sweep).name, runs.conditions))
    return _Story(sample.comparison, sample, sample.values, "method", name, methods, places).sentences()


def set_verdicts(sets: DiversitySets) -> list[str]:
    """Of sets that have one method each."""
    names = list(map(label_name, sets.sets))
    places = list(map(label_name, sets.settings))
    values = sets.arranged(sets.sample.values)
    return _Story(sets.comparison, sets.sample, values, "set", lambda each, _: names[each], names, places).sentences()
