"""The leaderboard, which shows the conditions in which each method wins when all methods have the same budget.

A method is an algorithm with its parameters, and a condition is the optics and the noise. A budget is the number of
transforms (propagations of a stack) that a run may spend. A label is a dictionary of swept keys and their values. In
some studies the first condition is a baseline, and each other condition is a departure from it in a key or two.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from drapsweep.pipeline.analysis import costs
from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.arrangement import Label, group_labels
from drapsweep.pipeline.analysis.baseline import Baseline
from drapsweep.pipeline.analysis.display_names import label_name, method_name, metric_name
from drapsweep.pipeline.messages import format_count, format_list
from drapsweep.pipeline.number_format import MISSING, format_plus_minus, format_rounded_up
from drapsweep.pipeline.report.tables import listings
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.report.tables.success_rates import SuccessRates
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.stats.comparison import BEST, Comparison
from drapsweep.solver.arrays import Array, Mask, RealArray

_MAX_CONDITIONS = 40
_MAX_METHODS = 80


def covering_labels(labels: list[Label], members: Mask) -> Iterator[Label]:
    """Yield a few short labels that describe the labels marked in `members`, and no others.

    If `members` marks every label with b=1, whatever its other keys, the only result is {"b": 1}.
    """

    def matching(region: Label) -> Mask:
        return np.array([region.items() <= label.items() for label in labels])

    uncovered = members.copy()
    while uncovered.any():
        region = labels[uncovered.argmax()]
        for key in list(region):
            wider = {name: value for name, value in region.items() if name != key}
            if members[matching(wider)].all():
                region = wider
        yield region
        uncovered &= ~matching(region)


class Leaderboard:
    """The ranking of the methods over several conditions, as sentences and as tables."""

    def __init__(self, analysis: MetricAnalysis) -> None:
        self._analysis = analysis
        self.sample = analysis.sample
        self.comparison = self.sample.comparison
        self.conditions = np.flatnonzero(self.comparison.contender_counts)
        self.baseline = Baseline.from_sweep(analysis.runs.sweep)
        rates = SuccessRates.from_analysis(analysis)
        self._caveats = rates.caveats() if rates else []
        self.names = [method_name(analysis.runs.sweep, label) for label in self.sample.methods]
        for method in np.flatnonzero(costs.has_unknown_cost(self.sample).sum(axis=1)):
            self.names[method] += " (cost unknown)"
        for method in np.flatnonzero(costs.has_declared_cost(self.sample).sum(axis=1)):
            self.names[method] += " (cost declared)"

    @classmethod
    def from_analysis(cls, analysis: MetricAnalysis) -> "Leaderboard | None":
        """Return the leaderboard, or None if the study does not suit one.

        The study needs a single budget and some finished runs. It also needs several methods and several conditions,
        but no more than fit on a page. A race has none, since it gives its candidates unequal numbers of trials.
        """
        budget, *others = analysis.runs.sweep.values("budget")
        if budget is None or others or analysis.contenders.sample is not analysis.sample:
            return None
        board = cls(analysis)
        fits = 1 < len(board.conditions) <= _MAX_CONDITIONS and 1 < len(board.names) <= _MAX_METHODS
        if not fits or not board.sample.done.any():
            return None
        return board

    @cached_property
    def _ranks(self) -> RealArray:
        """Each method's rank in each trial, averaged over the conditions, as methods × trials.

        Only the stacks that all of a condition's methods have tried are ranked. In a condition with fewer methods than
        the fullest one, the ranks are stretched to the same range. Otherwise a low rank would be easier to get there.
        """
        from scipy import stats  # imported late: it takes most of a second, and only a leaderboard needs it

        outcomes = self.sample.outcomes
        shared = (~np.isnan(outcomes)).sum(axis=0) == self.comparison.contender_counts[:, None]
        ranks = stats.rankdata(np.where(shared, outcomes, np.nan), axis=0, nan_policy="omit")
        counts = self.comparison.contender_counts
        stretch = (counts.max() - 1) / np.maximum(counts - 1, 1)
        ranks = 1 + (ranks - 1) * stretch[:, None]
        return descriptive.mean(ranks.transpose(0, 2, 1))

    @cached_property
    def mean_ranks(self) -> RealArray:
        return descriptive.mean(self._ranks)

    @cached_property
    def order(self) -> Array:
        """The indices of the methods that have runs, from the best mean rank to the worst."""
        order = np.argsort(self.mean_ranks, kind="stable")
        return np.asarray(order[self.sample.trial_counts.sum(axis=1)[order] > 0])

    @cached_property
    def cost_comparison(self) -> Comparison | None:
        """The comparison by the cost of getting down to rounding error, or None if no method's median gets there."""
        return costs.compare_costs_to_rounding(self.sample)

    def sentences(self) -> list[str]:
        """Return a finding for each method that wins anywhere, which names the conditions in which it wins.

        A method that is never beaten comes first if it is the only one, even if it ties in every condition.
        """
        findings = []
        never_beaten = self.comparison.never_beaten(self.conditions)
        if len(never_beaten) == 1 and (self.comparison.verdicts[never_beaten[0], self.conditions] != BEST).any():
            findings.append(f"{self.names[never_beaten[0]]} is the only method that is never beaten.")
        for method in self.order.tolist():
            wins = []
            name = self.names[method]
            if where := self._describe_wins(self.comparison, method, ", and with "):
                wins.append(f"{name} is the best method with {where}.")
            if self.cost_comparison and (where := self._describe_wins(self.cost_comparison, method, ", and with ")):
                wins.append(f"{name} gets down to rounding error at the least cost with {where}.")
            if wins:
                findings.append(" ".join(wins))
        return (findings or ["In no condition is one method shown to be the best."]) + self._caveats

    def _describe_wins(self, comparison: Comparison, method: int, separator: str = "; ") -> str:
        """Describe the conditions in which a method is the best, or return "" if there are none."""
        labels = [self.sample.runs.conditions[each] for each in self.conditions]
        wins = comparison.verdicts[method, self.conditions] == BEST
        if self.baseline.values:  # departures from a baseline form no grid, so short labels cannot cover them
            return self._describe_baseline_wins(labels, wins, separator)
        return separator.join(label_name(region) or "any condition" for region in covering_labels(labels, wins))

    def _describe_baseline_wins(self, labels: list[Label], wins: Mask, separator: str) -> str:
        """Describe the wins in a study with a baseline, as in "the baseline and 3 of 8 departures"."""
        parts = []
        for others, members in group_labels(labels, self.baseline.values):
            is_baseline = np.array([self.baseline.values.items() <= labels[each].items() for each in members])
            won = wins[members]
            phrases = []
            if won[is_baseline].any():
                phrases.append("the baseline")
            if count := won[~is_baseline].sum():
                phrases.append(f"{count} of {format_count(int(np.sum(~is_baseline)), 'departure')}")
            if phrases:
                parts.append(format_list(phrases) + (f" at {label_name(others)}" if others else ""))
        return separator.join(parts)

    def methods_table(self) -> Table:
        """Return the table with a row for each method, in order of mean rank."""
        verdicts = self.comparison.verdicts
        errors = descriptive.standard_error(self._ranks)
        rows = [
            [
                self.names[method],
                self._describe_wins(self.comparison, method) or MISSING,
                str(np.count_nonzero(verdicts[method] == BEST)),
                str(np.count_nonzero((verdicts[method] != "") & (verdicts[method] != BEST))),
                str(self.sample.failed[method].sum()),
                format_plus_minus(self.mean_ranks[method], errors[method]),
            ]
            for method in self.order
        ]
        (budget,) = self.sample.runs.sweep.values("budget")
        title = f"Leaderboard: the {metric_name(self.sample.metric)} after {format_count(budget, 'transform')}"
        note = (
            f"Each of the {len(self.conditions)} conditions is judged separately. The methods are ranked on each "
            "stack, with 1 for the winner, and the mean rank is the average of those ranks. It depends on which other "
            "methods are in the study."
        )
        if np.ptp(self.comparison.contender_counts[self.conditions]):
            note += (
                " Some methods ran in only some conditions, and their mean rank covers only those. Where fewer methods "
                "ran, the ranks are stretched to the same range."
            )
        if not self.sample.runs.tunable_parameters:
            note += " Each method was run with one setting of its parameters. Another setting may change its rank."
        header = ["method", "where it is best", "best in", "may be best in", "failed runs", "mean rank ± MCSE"]
        table = Table(title, header, rows, 2, note, tuple(self._caveats))
        return listings.add_warnings(table, self._analysis.frame, self.sample)

    def soonest_exact_table(self) -> Table | None:
        """Return the table of the method that gets down to rounding error at the least cost, wherever one does."""
        comparison = self.cost_comparison
        if comparison is None:
            return None
        runs = self.sample.runs
        axes = runs.sweep.condition_axes
        labels, rows = [], []
        for condition in np.flatnonzero((comparison.verdicts != "").any(axis=0)).tolist():
            leader, *others = np.argsort(comparison.ranks[:, condition]).tolist()
            ties = [self.names[each] for each in others if comparison.verdicts[each, condition]]
            labels.append({key: runs.conditions[condition].get(key, np.nan) for key in axes})
            cost = format_rounded_up(comparison.medians[leader, condition])
            rows.append(
                [*self.baseline.row_entries(labels[-1]), self.names[leader], cost, format_list(ties) or MISSING]
            )
        headings = self.baseline.headings(axes)
        note = (
            "In these conditions, the leading error is only rounding error, so the answers cannot separate the methods "
            "that reach it. This table compares the transforms that they spend to get there. An answer names another "
            "method if the one here is not exact on as many stacks."
        )
        header = [*headings, "method", "median cost (transforms)", "ties with"]
        return Table("Soonest exact", header, rows, len(headings) + 1, note, text_columns=1, row_labels=labels)
