"""Sentences that state a comparison's verdicts: which contender is best, which are tied, and which trade off.

A contender is a method or a diversity set. Contenders are compared within a scenario. For methods, a scenario is one
condition, such as noise.snr_db=10. A stack is the images of one trial, and every contender solves the same stacks. A
run is far off if it failed or is much worse than the best median. docs/methods/verdicts.md gives the rules for
verdicts.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.analysis.baseline import Baseline
from drapsweep.pipeline.analysis.display_names import capitalise, label_name, method_name, metric_name
from drapsweep.pipeline.analysis.diversity_sets import DiversitySets
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.analysis.tuned_winners import TunedWinners
from drapsweep.pipeline.messages import format_count, format_list
from drapsweep.pipeline.number_format import format_percent
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.stats.comparison import BEST, TRADE_OFF, Comparison
from drapsweep.pipeline.stats.paired import OBJECTION_LEVEL, sign_test
from drapsweep.solver.arrays import Mask, RealArray

_MAX_SCENARIOS_DESCRIBED = 5  # with more scenarios than this, one summary replaces the sentences on each


@dataclass(frozen=True)
class _VerdictWriter:
    """A writer of the sentences that describe one comparison.

    The text on one scenario starts in lower case, so that it can follow "With noise.snr_db=10,".
    """

    comparison: Comparison
    sample: Sample
    values: RealArray  # the metric's values, as contenders × scenarios × trials
    kind: str  # the noun for a contender: "method" or "diversity set"
    name: Callable[[int, int], str]  # returns a contender's name, given its index and the scenario's
    general_names: list[str]  # each contender's name, without the details that depend on the scenario
    scenario_names: list[str]  # each scenario's name, or "" if no key distinguishes it

    @property
    def _metric_name(self) -> str:
        return metric_name(self.sample.metric)

    @property
    def _incomplete(self) -> Mask:
        """A mask of the scenarios in which some finished runs have no value of the metric."""
        return np.broadcast_to(self.comparison.incomplete, len(self.scenario_names))

    @property
    def _no_verdict_text(self) -> str:
        return f"there is no verdict, because some runs have no value of {self.sample.metric}."

    def _describe_median(self, contender: int, scenario: int) -> str:
        """Return text such as "a median phase error of 0.0451". As in the tables, failed runs are left out."""
        values = self.values[contender, scenario]
        median = float(descriptive.median(values))
        text = f"a median {self._metric_name} {'' if self.sample.is_rounding(median) else 'of '}"
        text += self.sample.format_value(median)
        if failed := self.comparison.trial_counts[contender, scenario] - descriptive.count(values):
            text += f" (not counting its {format_count(failed, 'failed run')})"
        return text

    def _describe_pair(self, one: int, other: int, scenario: int, introduction: str) -> str:
        """Return sentences on how often one contender beats another, and on how often each is far off.

        `introduction` starts the first sentence, as in "raar does better than drap".
        """
        tests = self.comparison.test_pairs(*np.array([[one], [other], [scenario]]))
        stacks = int(tests.stacks[0, 0])
        text = f"{introduction} on {format_percent(tests.win_rate[0, 0])} of {stacks:,} stacks."
        if tests.far_off.any():
            text += (
                f" Of the {stacks:,} stacks, {self.name(one, scenario)} is far off on {tests.far_off[0, 0]:,} and "
                f"{self.name(other, scenario)} on {tests.far_off[1, 0]:,}."
            )
        return text

    def _describe_trade_off(self, scenario: int) -> str:
        """Describe the first pair of contenders that trade off, and name any others that are involved.

        The `risky` side usually does better, but sometimes much worse. The `safe` side is either far off significantly
        less often, or else wins fewer stacks but by larger margins.
        """
        comparison = self.comparison
        in_trade_off = np.flatnonzero(comparison.verdicts[:, scenario] == TRADE_OFF)
        pairs = np.flatnonzero(comparison.trade_offs[..., scenario].any(axis=0))
        if not pairs.size:  # the wins form a cycle: a beats b, b beats c, and c beats a
            return f"no {self.kind} is the best, because each one is beaten by another."
        sides = np.array(comparison.pairs)[:, pairs[0], scenario]
        # For each side, this counts the stacks on which only its rival is far off.
        only_rival_far_off = comparison.paired_tests.only_rival_far_off[:, pairs[0], scenario]
        differ_in_reliability = sign_test(only_rival_far_off.max(), only_rival_far_off.min()) <= OBJECTION_LEVEL
        if differ_in_reliability:
            risky, safe = sides[np.argsort(only_rival_far_off)].tolist()
        else:
            safe, risky = sides[np.argsort(comparison.paired_tests.wins[:, pairs[0], scenario])].tolist()
        risky_name, safe_name = self.name(risky, scenario), self.name(safe, scenario)
        wins = self._describe_pair(risky, safe, scenario, f"{risky_name} does better than {safe_name}")
        if differ_in_reliability:
            text = (
                f"there is a trade-off between typical {self._metric_name} and reliability. {risky_name} has "
                f"{self._describe_median(risky, scenario)}, and {safe_name} has "
                f"{self._describe_median(safe, scenario)}. {wins}"
            )
        else:
            text = f"there is a trade-off. {wins} But when {safe_name} does better, it does so by a larger margin."
        if others := [self.name(each, scenario) for each in in_trade_off.tolist() if each not in (safe, risky)]:
            text += f" The trade-off also involves {format_list(others)}."
        return text

    def _describe_tie(self, scenario: int, by_rank: list[int]) -> str:
        """Describe a tie, and say which contenders are beaten. `by_rank` lists the contenders, the leader first."""
        comparison = self.comparison
        tied = by_rank[: np.count_nonzero(comparison.verdicts[:, scenario])]
        names = format_list([self.name(each, scenario) for each in tied])
        text = f"these trials cannot tell which of {names} is the best"
        if all(map(self.sample.is_rounding, comparison.medians[tied, scenario])):
            text += (
                f", because each has a median {self._metric_name} {self.sample.format_value(0)}, which is only "
                "rounding error"
            )
        beaten = [each for each in by_rank[len(tied) :] if descriptive.count(self.values[each, scenario])]
        if len(beaten) == 1:
            text += f". {self.name(beaten[0], scenario)} is beaten"
        elif beaten:
            text += f". The other {len(beaten):,} {self.kind}s are beaten"
        return f"{text}."

    def _describe_verdict(self, scenario: int) -> str:
        """Describe the verdict in a scenario that has no missing values and at least one finished run."""
        comparison = self.comparison
        by_rank = np.argsort(comparison.ranks[:, scenario]).tolist()
        leader = by_rank[0]
        name = self.name(leader, scenario)
        verdicts = comparison.verdicts[:, scenario]
        if verdicts[leader] == BEST:
            introduction = f"It does better than the runner-up, {self.name(by_rank[1], scenario)},"
            against = self._describe_pair(leader, by_rank[1], scenario, introduction)
            return f"{name} is the best {self.kind}, with {self._describe_median(leader, scenario)}. {against}"
        if TRADE_OFF in verdicts:
            return self._describe_trade_off(scenario)
        if verdicts[leader]:
            return self._describe_tie(scenario, by_rank)
        if comparison.may_be_best[:, scenario].sum() == 1:  # no rival is left to compare with
            return f"{name} has {self._describe_median(leader, scenario)}."
        return f"one trial is too few to tell one {self.kind} from another."

    def _describe_scenario(self, scenario: int) -> str:
        """Describe one scenario: its verdict or why it has none, and the contenders that always failed."""
        comparison = self.comparison
        if self._incomplete[scenario]:
            return self._no_verdict_text
        if not comparison.may_be_best[:, scenario].any():
            return "every run failed."
        text = self._describe_verdict(scenario)
        if failed := [
            self.name(each, scenario) for each in np.flatnonzero(comparison.always_failed[:, scenario]).tolist()
        ]:
            text += f" Every run of {format_list(failed)} failed."
        return text

    def _summarise_verdicts(self, scenarios: list[int]) -> str:
        """Summarise the verdicts of many scenarios, by counting those in which each contender is the best."""
        comparison = self.comparison
        sign = self.sample.sign
        best_medians = sign * np.fmin.reduce(sign * descriptive.median(self.values[:, scenarios]))
        span = " to ".join(dict.fromkeys(map(self.sample.format_value, (best_medians.min(), best_medians.max()))))
        verb = "ranges from" if " to " in span else "is"
        text = f"Over {format_count(len(scenarios), 'condition')}, the best median {self._metric_name} {verb} {span}."
        if comparison.contender_counts.max() == 1:
            return text
        winners, _ = np.nonzero(comparison.verdicts == BEST)
        if wins := Counter(self.general_names[each] for each in winners):
            each = format_list([f"{name} in {count:,}" for name, count in wins.most_common()])
            text += f" One {self.kind} is the best in {wins.total():,} of these conditions: {each}."
        else:
            text += f" In none of these conditions is one {self.kind} shown to be the best."
        never_beaten = [self.general_names[each] for each in comparison.never_beaten(scenarios)]
        if never_beaten and wins.total() < len(scenarios):
            text += f" {format_list(never_beaten)} {'is' if len(never_beaten) == 1 else 'are'} never beaten."
        if trade_offs := int(np.count_nonzero((comparison.verdicts == TRADE_OFF).any(axis=0))):
            text += f" There is a trade-off in {format_count(trade_offs, 'condition')}."
        return text

    def _summarise_scenarios(self, scenarios: list[int]) -> list[str]:
        """Summarise many scenarios, and count those that allow no verdict."""
        has_values = self.comparison.may_be_best.any(axis=0)
        judged = np.flatnonzero(has_values & ~self._incomplete).tolist()
        texts = [self._summarise_verdicts(judged)] if judged else []
        of_all = f"of the {len(scenarios):,} conditions"
        if incomplete := int(self._incomplete.sum()):
            texts.append(f"In {incomplete:,} {of_all}, {self._no_verdict_text}")
        if failed := len(scenarios) - len(judged) - incomplete:
            texts.append(f"In {failed:,} {of_all}, every run failed.")
        return texts

    def sentences(self) -> list[str]:
        """Return the text on each scenario that has runs, or a summary if there are many scenarios."""
        comparison = self.comparison
        scenarios = np.flatnonzero((comparison.contender_counts > 0) | self._incomplete).tolist()
        if len(scenarios) > _MAX_SCENARIOS_DESCRIBED:
            return self._summarise_scenarios(scenarios)
        texts = []
        for scenario in scenarios:
            text = self._describe_scenario(scenario)
            if self.scenario_names[scenario]:
                text = f"With {self.scenario_names[scenario]}, {text}"
            # Capitalise ordinary words, but not a contender's name.
            elif text.startswith(("there ", "these ", "one trial", "no ", "every ")):
                text = capitalise(text)
            texts.append(text)
        return texts


def describe_verdicts(sample: Sample) -> list[str]:
    """Return sentences on which method is the best in each condition."""
    runs = sample.runs
    if len(sample.methods) > 1 and not sample.variable.needs_solve:
        return [f"The {metric_name(sample.metric)} depends only on the stack, so it is the same for every method."]

    def name(method: int, condition: int) -> str:
        return method_name(runs.sweep, runs.method_label(sample.method_index[method, condition], condition))

    methods = [method_name(runs.sweep, label) for label in sample.methods]
    condition_names = list(map(Baseline.from_sweep(runs.sweep).format_label, runs.conditions))
    return _VerdictWriter(
        sample.comparison, sample, sample.values, "method", name, methods, condition_names
    ).sentences()


def describe_winner_verdicts(winners: TunedWinners) -> list[str]:
    """Return sentences on which algorithm's winner is the best in each condition, on the fresh trials."""
    sample = winners.sample

    def name(algorithm: int, condition: int) -> str:
        label = winners.labels[winners.rows[algorithm, condition]]
        return label_name({key: value for key, value in label.items() if key in winners.raced_axes})

    conditions = list(map(label_name, winners.conditions))
    values = winners.arrange(sample.values)
    return _VerdictWriter(
        winners.comparison, sample, values, "method", name, winners.algorithms, conditions
    ).sentences()


def describe_diversity_verdicts(sets: DiversitySets) -> list[str]:
    """Return sentences on which diversity set is the best. Each set must have only one method."""
    names = list(map(label_name, sets.sets))
    scenario_names = list(map(label_name, sets.settings))
    values = sets.arrange(sets.sample.values)
    writer = _VerdictWriter(
        sets.comparison, sets.sample, values, "diversity set", lambda each, _: names[each], names, scenario_names
    )
    return writer.sentences()
