"""A contest's verdicts, as sentences."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.summary.baseline import Baseline
from drapsweep.pipeline.summary.contest import BEST, TRADE_OFF, Contest
from drapsweep.pipeline.summary.digits import percent, plain
from drapsweep.pipeline.summary.names import capitalised, label_name, method_name, metric_name
from drapsweep.pipeline.summary.sample import Sample
from drapsweep.pipeline.summary.sets import DiversitySets

_FIELDS_TOLD = 5


@dataclass(frozen=True)
class _Story:
    contest: Contest
    sample: Sample
    kind: str  # what a contender is
    name: Callable[[int, int], str]  # of a contender in a field
    in_general: list[str]  # each contender's name, whatever the field
    places: list[str]  # each field's

    @property
    def _metric(self) -> str:
        return metric_name(self.sample.metric)

    def _median(self, contender: int, field: int) -> str:
        median = self.sample.sign * self.contest.medians[contender, field]
        return plain(median) if np.isfinite(median) else "a failure"

    def _against(self, one: int, other: int, field: int) -> str:
        """The figures behind a verdict on two, with the first as the subject."""
        duel = self.contest.duel(*np.array([[one], [other], [field]]))
        stacks = int(duel.stacks[0, 0])
        text = f"does better on {percent(duel.win_rate[0, 0])} of {stacks:,} stacks"
        if duel.far_off.any():
            text += f", and is far off in {duel.far_off[0, 0]:,} runs against {duel.far_off[1, 0]:,}"
        return text

    def _trade_off(self, field: int) -> str:
        """Told from the side that is less reliable."""
        contest = self.contest
        traded = np.flatnonzero(contest.verdicts[:, field] == TRADE_OFF)
        pairs = np.flatnonzero(contest.trade_offs[..., field].any(axis=0))
        if not pairs.size:
            return f"no {self.kind} is best: each is beaten by another."
        sides = np.array(contest.pairs)[:, pairs[0], field]
        safe, risky = sides[np.argsort(contest.duels.far_off[:, pairs[0], field])].tolist()
        text = (
            f"there is a trade-off between typical {self._metric} and reliability. {self.name(risky, field)} has a "
            f"median of {self._median(risky, field)}, and {self.name(safe, field)} of {self._median(safe, field)}; "
            f"the first {self._against(risky, safe, field)}."
        )
        if others := [self.name(each, field) for each in traded.tolist() if each not in (safe, risky)]:
            text += f" It extends to {listed(others)}."
        return text

    def _in_field(self, field: int) -> str:
        contest = self.contest
        by_rank = np.argsort(contest.ranks[:, field]).tolist()
        leader = by_rank[0]
        name = self.name(leader, field)
        score = f"a median {self._metric} of {self._median(leader, field)}"
        verdicts = contest.verdicts[:, field]
        if contest.entrants[field] == 1:
            return f"{name} has {score}."
        if not verdicts[leader]:
            return f"one trial cannot tell one {self.kind} from another."
        if verdicts[leader] == BEST:
            against = f"Against the next, {self.name(by_rank[1], field)}, it {self._against(leader, by_rank[1], field)}"
            return f"{name} is best, with {score}. {against}."
        if TRADE_OFF in verdicts:
            return self._trade_off(field)
        tied = by_rank[: np.count_nonzero(verdicts)]
        text = f"these trials cannot tell which of {listed([self.name(each, field) for each in tied])} is best"
        beaten = contest.entrants[field] - len(tied)
        if beaten == 1:
            text += f"; {self.name(by_rank[len(tied)], field)} is beaten"
        elif beaten:
            text += f"; the other {beaten:,} are beaten"
        return f"{text}."

    def _over_all(self, fields: list[int]) -> str:
        contest = self.contest
        bests = self.sample.sign * np.fmin.reduce(contest.medians)[fields]
        text = (
            f"Over the {len(fields):,} conditions, the best median {self._metric} runs from {plain(bests.min())} to "
            f"{plain(bests.max())}."
        )
        if contest.entrants.max() == 1:
            return text
        winners, _ = np.nonzero(contest.verdicts == BEST)
        if wins := Counter(self.in_general[each] for each in winners):
            each = listed([f"{name} in {count:,}" for name, count in wins.most_common()])
            text += f" One {self.kind} is best in {wins.total():,} of them: {each}."
        else:
            text += f" In none of them is one {self.kind} shown to be best."
        everywhere = [self.in_general[each] for each in np.flatnonzero(contest.unbeaten[:, fields].all(axis=1))]
        if everywhere and wins.total() < len(fields):
            text += f" Never beaten: {listed(everywhere)}."
        if traded := np.count_nonzero((contest.verdicts == TRADE_OFF).any(axis=0)):
            text += f" In {traded:,} there is a trade-off between typical error and reliability."
        return text

    def sentences(self) -> list[str]:
        fields = np.flatnonzero(np.isfinite(self.contest.outcomes).any(axis=(0, 2))).tolist()
        if len(fields) > _FIELDS_TOLD:
            return [self._over_all(fields)]
        found = []
        for field in fields:
            text = self._in_field(field)
            if self.places[field]:
                text = f"With {self.places[field]}, {text}"
            elif text.startswith(("there ", "these ", "one trial", "no ")):  # a name keeps its case
                text = capitalised(text)
            found.append(text)
        return found


def verdicts(sample: Sample) -> list[str]:
    runs = sample.runs

    def name(method: int, condition: int) -> str:
        return method_name(runs.sweep, runs.method_label(sample.source[method, condition], condition))

    methods = [method_name(runs.sweep, label) for label in sample.methods]
    places = list(map(Baseline.of(runs.sweep).name, runs.conditions))
    return _Story(sample.contest, sample, "method", name, methods, places).sentences()


def set_verdicts(sets: DiversitySets) -> list[str]:
    """Of sets that have one method each."""
    names = list(map(label_name, sets.sets))
    places = list(map(label_name, sets.settings))
    return _Story(sets.contest, sets.sample, "set", lambda each, _: names[each], names, places).sentences()
