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

from drapsweep.pipeline.analysis.arrangement import Label
from drapsweep.pipeline.analysis.baseline import Baseline
from drapsweep.pipeline.analysis.contenders import Contenders
from drapsweep.pipeline.analysis.display_names import (
    capitalise,
    format_candidate_ranges,
    label_name,
    method_name,
    metric_name,
    value_name,
)
from drapsweep.pipeline.analysis.diversity_sets import DiversitySets
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.messages import format_count, format_list
from drapsweep.pipeline.number_format import format_percent
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.stats.comparison import BEST, TRADE_OFF, Comparison
from drapsweep.pipeline.stats.paired import OBJECTION_LEVEL, sign_test
from drapsweep.pipeline.study.values import is_number
from drapsweep.solver.arrays import Array, Mask, RealArray

_MAX_SCENARIOS_DESCRIBED = 5  # with more scenarios than this, one summary replaces the sentences on each
_MAX_SCENARIOS_ON_A_PAGE = 300  # the most scenarios whose sentences a page holds for a reader to choose from
_MAX_TIES_NAMED = 5  # more tied methods that have numeric parameters are described by their ranges


@dataclass(frozen=True)
class _VerdictWriter:
    """A writer of the sentences that describe one comparison.

    The text on one scenario starts in lower case, so that it can follow "With noise.snr_db=10,".
    """

    comparison: Comparison
    ranks: Array  # each contender's rank in each scenario, from 0 for the leader
    sample: Sample
    values: RealArray  # the metric's values, as contenders × scenarios × trials
    kind: str  # the noun for a contender: "method" or "diversity set"
    name: Callable[[int, int], str]  # returns a contender's name, given its index and the scenario's
    general_name: Callable[[int, int], str]  # returns that name without the details that depend on the scenario
    scenario_names: list[str]  # each scenario's name, or "" if no key distinguishes it
    # Whether the comparison gives the study's answers. Only then is a contender called "the best".
    is_main: bool = False
    label: Callable[[int, int], Label] | None = None  # returns a method's label, given its index and the scenario's
    trials: str = ""  # the words that follow a median if it does not cover all the trials, with a space in front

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
        text += self.sample.format_value(median) + self.trials
        if failed := self.comparison.trial_counts[contender, scenario] - descriptive.count(values):
            text += f" (not counting its {format_count(failed, 'failed run')})"
        return text

    def _describe_pair(self, one: int, other: int, scenario: int, introduction: str) -> str:
        """Return sentences on how often one contender beats another, and on how often each is far off.

        `introduction` starts the first sentence, as in "raar does better than drap".
        """
        tests = self.comparison.test_pairs(*np.array([[one], [other], [scenario]]))
        stacks = int(tests.stacks[0, 0])
        wins, losses = tests.wins[:, 0]
        text = f"{introduction} on {format_percent(wins / stacks if stacks else np.nan)} of {stacks:,} stacks"
        if draws := stacks - wins - losses:
            text += f", and the two draw on {format_percent(draws / stacks)}"
        text += "."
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
            return f"no {self.kind} is ahead, because each one is beaten by another."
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
        labels = [self.label(each, scenario) for each in tied] if self.label else []
        has_ranges = len(labels) > _MAX_TIES_NAMED and any(is_number(value) for value in labels[0].values())
        if has_ranges:
            names = format_count(len(tied), self.kind)
        text = f"these trials cannot tell which of {names} is the best"
        if not self.is_main:
            text = f"these trials cannot separate {names}"
        is_rounding = all(map(self.sample.is_rounding, comparison.medians[tied, scenario]))
        if is_rounding:
            text += (
                f", because each has a median {self._metric_name} {self.sample.format_value(0)}, which is only "
                "rounding error"
            )
        if has_ranges and self.label:
            failed = [
                self.label(each, scenario) for each in np.flatnonzero(comparison.always_failed[:, scenario]).tolist()
            ]
            text += f". They lie within {format_candidate_ranges(labels, failed)}"
        if not is_rounding:
            text += f". {self.name(tied[0], scenario)} leads, with {self._describe_median(tied[0], scenario)}"
        beaten = [each for each in by_rank[len(tied) :] if descriptive.count(self.values[each, scenario])]
        if len(beaten) == 1:
            text += f". {self.name(beaten[0], scenario)} is beaten"
        elif beaten:
            text += f". The other {len(beaten):,} {self.kind}s are beaten"
        if self.label and (algorithm := self._settled_algorithm(scenario)):
            text += f". So the algorithm to use is {algorithm}, and only its settings are open"
        return f"{text}."

    def _settled_algorithm(self, scenario: int) -> str:
        """Return the algorithm of all the unbeaten methods, if they have only one and it has rivals, or else ""."""
        assert self.label
        tried = np.flatnonzero(self.comparison.trial_counts[:, scenario]).tolist()
        algorithms = {each: self.label(each, scenario).get("algorithm") for each in tried}
        unbeaten = {algorithms[each] for each in tried if self.comparison.may_be_best[each, scenario]}
        return value_name(*unbeaten) if len(unbeaten) == 1 < len(set(algorithms.values())) else ""

    def _describe_runner_up(self, leader: int, scenario: int) -> str:
        """Compare the leader with the rival that has the leading median, which a reader finds next in the table."""
        losses = np.nan_to_num(self.sample.sign * descriptive.median(self.values[:, scenario]), nan=np.inf)
        rivals = np.setdiff1d(np.flatnonzero(self.comparison.trial_counts[:, scenario]), leader)
        rival = int(rivals[losses[rivals].argmin()])
        name = self.name(rival, scenario)
        introduction = f"It does better than the runner-up, {name},"
        if losses[rival] < losses[leader]:
            introduction = (
                f"{name} has {self._describe_median(rival, scenario)}, but {self.name(leader, scenario)} does better"
            )
        return self._describe_pair(leader, rival, scenario, introduction)

    def _describe_verdict(self, scenario: int) -> str:
        """Describe the verdict in a scenario that has no missing values and at least one finished run."""
        comparison = self.comparison
        by_rank = np.argsort(self.ranks[:, scenario]).tolist()
        leader = by_rank[0]
        name = self.name(leader, scenario)
        verdicts = comparison.verdicts[:, scenario]
        if verdicts[leader] == BEST:
            wins = f"is the best {self.kind}" if self.is_main else f"beats every other {self.kind}"
            against = self._describe_runner_up(leader, scenario)
            return f"{name} {wins}, with {self._describe_median(leader, scenario)}. {against}"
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
        medians = descriptive.median(self.values[self.ranks.argmin(axis=0)[scenarios], scenarios])
        span = " to ".join(dict.fromkeys(map(self.sample.format_value, (medians.min(), medians.max()))))
        verb = "ranges from" if " to " in span else "is"
        text = (
            f"Over {format_count(len(scenarios), 'condition')}, the leader's median {self._metric_name}{self.trials} "
            f"{verb} {span}."
        )
        if comparison.contender_counts.max() == 1:
            return text
        wins_text = "is the best" if self.is_main else "beats every other"
        if wins := Counter(map(self.general_name, *np.nonzero(comparison.verdicts == BEST))):
            each = format_list([f"{name} in {count:,}" for name, count in wins.most_common()])
            text += f" One {self.kind} {wins_text} in {wins.total():,} of these conditions: {each}."
        else:
            text += f" In none of these conditions is one {self.kind} shown to beat every other."
        unbeaten = Counter(
            self.general_name(each, scenario)
            for scenario in scenarios
            for each in np.flatnonzero(comparison.may_be_best[:, scenario]).tolist()
        )
        never_beaten = [name for name, count in unbeaten.items() if count == len(scenarios)]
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

    @property
    def scenarios(self) -> list[int]:
        """The indices of the scenarios that have runs."""
        return np.flatnonzero((self.comparison.contender_counts > 0) | self._incomplete).tolist()

    def describe(self, scenario: int) -> str:
        """Return the sentences on one scenario."""
        text = self._describe_scenario(scenario)
        if self.scenario_names[scenario]:
            return f"With {self.scenario_names[scenario]}, {text}"
        # Capitalise ordinary words, but not a contender's name.
        return capitalise(text) if text.startswith(("there ", "these ", "one trial", "no ", "every ")) else text

    def describe_each(self, labels: list[Label]) -> list[tuple[Label, str]]:
        """Return the label and the sentences of each scenario that has runs, or nothing if there are very many."""
        if len(self.scenarios) > _MAX_SCENARIOS_ON_A_PAGE:
            return []
        return [(labels[each], self.describe(each)) for each in self.scenarios]

    def sentences(self) -> list[str]:
        """Return the text on each scenario that has runs, or a summary if there are many scenarios."""
        if len(self.scenarios) > _MAX_SCENARIOS_DESCRIBED:
            return self._summarise_scenarios(self.scenarios)
        return list(map(self.describe, self.scenarios))


def _method_writer(contenders: Contenders, *, is_main: bool) -> _VerdictWriter:
    sample = contenders.sample
    sweep = sample.runs.sweep

    def name(contender: int, condition: int) -> str:
        return method_name(sweep, contenders.label(contender, condition))

    def general_name(contender: int, condition: int) -> str:
        """Leave out the keys that change with the condition. A race's candidates are named in full."""
        if contenders.is_regrouped:
            return name(contender, condition)
        return method_name(sweep, sample.methods[contender])

    return _VerdictWriter(
        contenders.comparison,
        contenders.ranks,
        sample,
        contenders.arrange(sample.values),
        "method",
        name,
        general_name,
        list(map(Baseline.from_sweep(sweep).format_label, contenders.conditions)),
        is_main,
        contenders.label,
        " on the race's trials" if contenders.is_race else "",
    )


def describe_verdicts(contenders: Contenders, *, is_main: bool = True) -> list[str]:
    """Return sentences on which method beats the others in each condition, or a summary of many conditions.

    `is_main` is False for a comparison on another metric than the report's, which must call no method "the best".
    """
    sample = contenders.sample
    if len(sample.methods) > 1 and not sample.variable.needs_solve and not contenders.is_race:
        return [f"The {metric_name(sample.metric)} depends only on the stack, so it is the same for every method."]
    return _method_writer(contenders, is_main=is_main).sentences()


def describe_each_condition(contenders: Contenders, *, is_main: bool = True) -> list[tuple[Label, str]]:
    """Return the label and the sentences of each condition, for a reader who chooses one. Very many get none."""
    if not contenders.sample.variable.needs_solve:
        return []
    return _method_writer(contenders, is_main=is_main).describe_each(contenders.conditions)


def _diversity_writer(sets: DiversitySets) -> _VerdictWriter:
    def name(index: int, _: int) -> str:
        return label_name(sets.sets[index])

    values = sets.arrange(sets.sample.values)
    scenario_names = list(map(label_name, sets.settings))
    return _VerdictWriter(
        sets.comparison, sets.comparison.ranks, sets.sample, values, "diversity set", name, name, scenario_names
    )


def describe_diversity_verdicts(sets: DiversitySets) -> list[str]:
    """Return sentences on which diversity set beats the others. Each set must have only one method."""
    return _diversity_writer(sets).sentences()


def describe_each_diversity_setting(sets: DiversitySets) -> list[tuple[Label, str]]:
    """Return a label and sentences that compare the diversity sets, for each combination of the other keys' values."""
    return _diversity_writer(sets).describe_each(sets.settings)
