"""Where each method wins, among methods that had one budget."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from drapsweep.pipeline.analysis import costs, missing
from drapsweep.pipeline.analysis.analysis import Analysis
from drapsweep.pipeline.analysis.arrangement import Label, grouped
from drapsweep.pipeline.analysis.baseline import Baseline
from drapsweep.pipeline.analysis.names import label_name, method_name, metric_name
from drapsweep.pipeline.digits import MISSING, plain, plus_minus, whole
from drapsweep.pipeline.messages import counted, listed
from drapsweep.pipeline.report.tables import listings
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.stats.comparison import BEST, TRADE_OFF, Comparison
from drapsweep.solver.arrays import Array, Mask, RealArray

_MOST_CONDITIONS = 40
_MOST_METHODS = 40


def regions(labels: list[Label], members: Mask) -> Iterator[Label]:
    """Short labels that together match just the `members`: a key is dropped wherever it makes no difference."""

    def matching(region: Label) -> Mask:
        return np.array([region.items() <= label.items() for label in labels])

    left = members.copy()
    while left.any():
        region = labels[left.argmax()]
        for key in list(region):
            wider = {name: value for name, value in region.items() if name != key}
            if members[matching(wider)].all():
                region = wider
        yield region
        left &= ~matching(region)


class Leaderboard:
    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self.sample = analysis.sample
        self.comparison = self.sample.comparison
        self.conditions = np.flatnonzero(self.comparison.entrants)
        self.baseline = Baseline.of(analysis.runs.sweep)
        self.names = [method_name(analysis.runs.sweep, label) for label in self.sample.methods]
        for method in np.flatnonzero(costs.uncounted(self.sample).sum(axis=1)):
            self.names[method] += " (cost unknown)"

    @classmethod
    def of(cls, analysis: Analysis) -> "Leaderboard | None":
        """For several methods with one budget under several conditions, if they fit on a page."""
        budget, *others = analysis.runs.sweep.values("budget")
        if budget is None or others:
            return None
        board = cls(analysis.rivals or analysis)
        fits = 1 < len(board.conditions) <= _MOST_CONDITIONS and 1 < len(board.names) <= _MOST_METHODS
        if not fits or not board.sample.done.any():
            return None
        return board

    @cached_property
    def _ranks(self) -> RealArray:
        """Methods × trials: the mean over the conditions, on the stacks that all of a condition's methods tried."""
        from scipy import stats  # it takes most of a second, which a study without a leaderboard need not wait

        outcomes = self.sample.outcomes
        shared = (~np.isnan(outcomes)).sum(axis=0) == self.comparison.entrants[:, None]
        ranks = stats.rankdata(np.where(shared, outcomes, np.nan), axis=0, nan_policy="omit")
        return descriptive.mean(ranks.transpose(0, 2, 1))

    @cached_property
    def mean_ranks(self) -> RealArray:
        return descriptive.mean(self._ranks)

    @cached_property
    def order(self) -> Array:
        """The methods that have runs, by mean rank."""
        order = np.argsort(self.mean_ranks, kind="stable")
        return np.asarray(order[self.sample.tried.sum(axis=1)[order] > 0])

    @cached_property
    def sprint(self) -> Comparison | None:
        """Where the leading error is only rounding, the comparison for the least cost of getting there."""
        sample = self.sample
        rounding = sample.runs.rounding
        solved = np.fmin.reduce(self.comparison.medians, axis=0) == rounding
        if not (sample.variable.vanishes and solved.any() and costs.has_history(sample.runs, sample.metric)):
            return None
        outcomes = np.where(sample.failed, np.inf, costs.cost_to(sample, rounding))
        entered = (np.isfinite(sample.read("transforms")) | sample.failed) & solved[:, None]
        return Comparison(np.where(entered, outcomes, np.nan), sample.runs.design, sample.incomplete)

    def sentences(self) -> list[str]:
        """Where each wins, for those that do."""
        found = []
        for method in self.order.tolist():
            wins = []
            if where := self._where(self.comparison, method):
                wins.append(f"is best with {where}")
            if self.sprint and (where := self._where(self.sprint, method)):
                wins.append(f"gets the error down to rounding at the least cost with {where}")
            if wins:
                found.append(f"{self.names[method]} {', and '.join(wins)}.")
        return found or ["In no condition is one method shown to be the best."]

    def _where(self, comparison: Comparison, method: int) -> str:
        """The conditions under which it is the best."""
        labels = [self.sample.runs.conditions[each] for each in self.conditions]
        wins = comparison.verdicts[method, self.conditions] == BEST
        if self.baseline.values:  # whose keys do not vary apart
            return self._at_points(labels, wins)
        return "; ".join(label_name(region) or "any condition" for region in regions(labels, wins))

    def _at_points(self, labels: list[Label], wins: Mask) -> str:
        parts = []
        for others, members in grouped(labels, self.baseline.values):
            at_rest = np.array([self.baseline.values.items() <= labels[each].items() for each in members])
            won = wins[members]
            places = []
            if won[at_rest].any():
                places.append("the baseline")
            if count := won[~at_rest].sum():
                places.append(f"{count} of {counted(int(np.sum(~at_rest)), 'departure')}")
            if places:
                parts.append(listed(places) + (f" at {label_name(others)}" if others else ""))
        return "; ".join(parts)

    def methods_table(self) -> Table:
        verdicts = self.comparison.verdicts
        errors = descriptive.standard_error(self._ranks)
        rows = [
            [
                self.names[method],
                self._where(self.comparison, method) or MISSING,
                str(np.count_nonzero(verdicts[method] == BEST)),
                str(np.count_nonzero((verdicts[method] != "") & (verdicts[method] != BEST))),
                str(self.sample.failed[method].sum()),
                plus_minus(self.mean_ranks[method], errors[method]),
            ]
            for method in self.order
        ]
        (budget,) = self.sample.runs.sweep.values("budget")
        title = f"Leaderboard: the {metric_name(self.sample.metric)} after {counted(budget, 'transform')}"
        note = (
            f"Of {len(self.conditions)} conditions, each judged by itself. The mean rank is taken stack by stack, "
            "with 1 the best; it depends on who else is in the study."
        )
        if not self.sample.runs.parameters:
            note += " Each method has one setting of its parameters, and another may change its place."
        header = ["method", "where it is best", "best in", "may be best in", "failed runs", "mean rank ± MCSE"]
        table = Table(title, header, rows, 2, note)
        return listings.with_warnings(table, self._analysis.frame, self.sample)

    def _median(self, method: int, condition: int) -> str:
        median = self.sample.sign * self.comparison.medians[method, condition]
        if self.sample.is_rounding(median):
            return f"<{plain(median, 1)}"
        return plain(median) if np.isfinite(median) else "failed"

    def _soonest(self, condition: int) -> list[str]:
        """A cell, or none if the table has no such column."""
        sprint = self.sprint
        if sprint is None:
            return []
        count = np.count_nonzero(sprint.verdicts[:, condition])
        if not count:
            return [MISSING]
        leader = sprint.leaders[condition]
        rivals = f" and {count - 1} more" if count > 1 else ""
        return [f"{self.names[leader]}{rivals}, {whole(sprint.medians[leader, condition])}"]

    def _of_a_condition(self, condition: int) -> list[str]:
        comparison = self.comparison
        verdicts = comparison.verdicts[:, condition]
        by_rank = np.argsort(comparison.ranks[:, condition])[: comparison.entrants[condition]].tolist()
        count = int(comparison.may_be_best[:, condition].sum())
        if self.sample.incomplete[condition] or not count:
            why = "values are missing" if self.sample.incomplete[condition] else "every run failed"
            return [why, MISSING, MISSING, *self._soonest(condition), ""]
        beaten = [f"{self.names[each]}, {self._median(each, condition)}" for each in by_rank[count : count + 1]]
        return [
            listed([self.names[each] for each in by_rank[:count]]),
            self._median(by_rank[0], condition),
            *(beaten or [MISSING]),
            *self._soonest(condition),
            TRADE_OFF if TRADE_OFF in verdicts else str(verdicts[by_rank[0]]),
        ]

    def conditions_table(self) -> Table:
        runs = self.sample.runs
        labels = [
            {key: runs.conditions[each].get(key, np.nan) for key in runs.sweep.condition_axes}
            for each in self.conditions
        ]
        rows = [
            [*self.baseline.cells(label), *self._of_a_condition(each)]
            for label, each in zip(labels, self.conditions.tolist(), strict=True)
        ]
        axes = self.baseline.headings(runs.sweep.condition_axes)
        header = [*axes, "unbeaten", "first's median", "first beaten"]
        note = ""
        if self.sprint:
            header.append("soonest exact")
            note = (
                "Soonest exact: unbeaten on the transforms spent until the error is rounding, and the first's median."
            )
        legend = (listings.verdicts_note(self._analysis.frame, self.sample),)
        warnings = tuple(missing.in_verdicts(runs, self.sample.metric))
        return Table("Condition by condition", [*header, "verdict"], rows, len(axes) + 1, note, legend, warnings)
