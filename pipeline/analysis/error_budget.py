"""The error budget of a study with `one_at_a_time`: what each term adds to the error, and whether the terms add up.

With e₀ the error of a trial at the baseline, and e_k its error with term k alone,

    added_k = √ mean(e_k² − e₀²),    root sum of squares = √ mean(e₀² + Σ_k (e_k² − e₀²)).

The means are over the trials. Every point has the same trials, so each interval comes from one value for each trial.
A term that lowers the error adds a negative amount.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.arrangement import Label, cell_label, keys_of
from drapsweep.pipeline.analysis.baseline import BASELINE, TOGETHER
from drapsweep.pipeline.analysis.display_names import format_label
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.stats.root_mean_square import RootEstimate, estimate_root_of_mean
from drapsweep.pipeline.study.budget_points import BudgetPoints, changed_keys, find_budget_points, zipped_points
from drapsweep.pipeline.study.cells import NO_CELL
from drapsweep.pipeline.study.keys import dimension_name
from drapsweep.pipeline.study.variables import BOUNDS, Status, is_phase
from drapsweep.solver.arrays import RealArray

ROOT_SUM_OF_SQUARES = "root sum of squares"


class BudgetRow(NamedTuple):
    """One line of a budget."""

    name: str  # BASELINE, ROOT_SUM_OF_SQUARES or TOGETHER, or "" for a term
    departure: Label  # a term's values of the keys that it changes
    error: RootEstimate  # the RMS error over the trials
    added: RootEstimate | None  # None for the baseline
    is_summed: bool = False  # whether it is a term at the value that it has among all the terms together


@dataclass(frozen=True, eq=False)
class CellBudget:
    """The budget of one method under one condition, apart from the terms.

    Attributes:
        rows: the baseline, the terms in falling order of what they add, their root sum of squares, and all together.
        largest: the summed term that adds the most, and any others that are not shown to add less.
        interaction: the root of the mean square that all the terms together have beyond their sum of squares.
        trials: the number of trials that have a result at every point. The other trials are left out.
        failed: the number of trials that are left out because a run failed.
    """

    label: Label
    rows: list[BudgetRow]
    largest: list[BudgetRow]
    interaction: RootEstimate
    trials: int
    failed: int


def _build_cell_budget(label: Label, points: list[Label], errors: RealArray, failed: int) -> CellBudget:
    """Return a cell's budget. The first point is the baseline, and the last has all the terms together.

    `errors` is points × trials, with a value everywhere.
    """
    together = len(points) - 1
    squares = errors**2
    added = squares - squares[0]
    terms = [index for index in np.argsort(-added.mean(axis=1), kind="stable").tolist() if index not in (0, together)]
    departures = {index: {key: points[index][key] for key in changed_keys(points[index], points[0])} for index in terms}
    summed = [index for index in terms if departures[index].items() <= points[together].items()]

    def make_row(name: str, addition: RealArray, departure: Label, *, is_summed: bool = False) -> BudgetRow:
        error = estimate_root_of_mean(squares[0] + addition)
        error = error._replace(low=max(error.low, 0))
        return BudgetRow(
            name, departure, error, None if name == BASELINE else estimate_root_of_mean(addition), is_summed
        )

    rows = {index: make_row("", added[index], departures[index], is_summed=index in summed) for index in terms}
    total = added[summed].sum(axis=0)
    return CellBudget(
        label,
        [
            make_row(BASELINE, added[0], {}),
            *rows.values(),
            make_row(ROOT_SUM_OF_SQUARES, total, {}),
            make_row(TOGETHER, added[together], {}),
        ],
        [rows[index] for index in summed if estimate_root_of_mean(added[summed[0]] - added[index]).includes_zero],
        estimate_root_of_mean(added[together] - total),
        errors.shape[1],
        failed,
    )


def _iter_cell_budgets(runs: Runs, metric: str, points: list[Label], used: BudgetPoints) -> Iterator[CellBudget | None]:
    """Yield the budget at each combination of the other swept keys, or None unless every point there has results."""
    sweep = runs.sweep
    others = [key for key in sweep.axes if key not in sweep.zipped]
    positions = np.empty((sweep.size(others), len(points)), int)
    positions[sweep.index_along(others), sweep.index_along(sweep.zipped)] = np.arange(sweep.size())
    order = [0, *used.alone, used.together]
    points = [points[index] for index in order]
    status, errors = (runs.read_stored(name).reshape(sweep.size(), -1) for name in ("status", metric))
    seen = set()
    for row in positions[:, order]:
        cells = sweep.layout.cell[row]
        is_complete = ((status[row] == Status.DONE) & np.isfinite(errors[row])).all(axis=0)
        # A method repeats along any key that it does not use.
        if tuple(cells) in seen or (cells == NO_CELL).all():
            continue
        seen.add(tuple(cells))
        if NO_CELL in cells or is_complete.sum() < 2:
            yield None
            continue
        label = {"algorithm": sweep.fixed["algorithm"]} if "algorithm" in sweep.fixed and sweep.solves else {}
        for cell in cells:
            label |= {key: value for key, value in cell_label(sweep, cell).items() if key in others}
        failed = int((status[row] == Status.FAILED).any(axis=0).sum())
        yield _build_cell_budget(label, points, errors[row][:, is_complete].astype(float), failed)


@dataclass(frozen=True, eq=False)
class ErrorBudget:
    """The budget of each method and condition of a study."""

    metric: str
    unit: str  # the metric's unit, or "" if it has none
    baseline: Label  # the first value of each term
    cells: list[CellBudget]
    left_out: int  # the number of methods and conditions that lack the results for a budget

    @classmethod
    def from_runs(cls, runs: Runs, metric: str) -> "ErrorBudget | None":
        """Return the study's budget, or None unless it has the points of `one_at_a_time` and enough trials.

        If the metric is not an error, as a Strehl ratio is not, the budget is that of the wavefront error.
        """
        sweep = runs.sweep
        used = find_budget_points(sweep)
        if used is None:
            return None
        points = zipped_points(sweep)
        variable = runs.variable(metric)
        is_own_error = (
            metric in sweep.metrics and variable.better == "lower" and not (runs.read_stored(metric) < 0).any()
        )
        if not (variable.vanishes or metric in BOUNDS.values() or is_own_error):
            metric = "wavefront_error"
        budgets = list(_iter_cell_budgets(runs, metric, points, used))
        cells = list(filter(None, budgets))
        return (
            cls(metric, runs.unit if is_phase(metric) else "", points[0], cells, budgets.count(None)) if cells else None
        )

    @property
    def axes(self) -> list[str]:
        return keys_of(each.label for each in self.cells)

    @property
    def has_one_value_each(self) -> bool:
        """Whether each term departs from the baseline to just one value."""
        return all(row.is_summed or row.name for row in self.cells[0].rows)

    def to_frame(self) -> pd.DataFrame:
        """Return the rows of error_budget.csv."""
        return pd.DataFrame(
            {
                **{dimension_name(key): cell.label.get(key, np.nan) for key in self.axes},
                "term": row.name or format_label(row.departure),
                "metric": self.metric,
                "unit": self.unit,
                "n": cell.trials,
                **dict(zip(("error", "error_low", "error_high"), row.error, strict=True)),
                **dict(zip(("added", "added_low", "added_high"), row.added or [np.nan] * 3, strict=True)),
                "is_summed": row.is_summed,
            }
            for cell in self.cells
            for row in cell.rows
        )
