"""The result of `drapsweep find`: the value of a key at which each cell of a study just meets a requirement.

Here a *cell* is one method under one condition, at any value of the key that is searched. `stats.limits` estimates a
limit as a position from 0 to 1, and this module converts between those positions and the key's values.
"""

import dataclasses
import json
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.arrangement import Label, keys_of
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.stats.limits import Outcome, SuccessCounts, estimate_limit
from drapsweep.pipeline.study.intervals import Number, Span
from drapsweep.pipeline.study.keys import dimension_name
from drapsweep.pipeline.study.values import axis_labels
from drapsweep.solver.arrays import RealArray

_LATTICE_STEPS = 4096  # so the search resolves this fraction of the interval


@dataclass(frozen=True)
class Requirement:
    """The demand that a share of the runs have a metric better than a threshold, and the key that may achieve that."""

    key: str
    span: Span
    key_unit: str  # the unit of the key's values, or ""
    metric: str
    is_lower_better: bool
    threshold: float
    threshold_unit: str  # the unit of the threshold, or ""
    success: float

    @cached_property
    def values(self) -> list[Number]:
        """The values of the key that a search may try, in ascending order."""
        return sorted({self.span.value_at(step / _LATTICE_STEPS) for step in range(_LATTICE_STEPS + 1)})

    @cached_property
    def positions(self) -> RealArray:
        """The position of each of the `values`, from 0 for the first to 1 for the last."""
        fractions = self.span.fractions(np.array(self.values, float))
        return np.asarray((fractions - fractions[0]) / np.ptp(fractions))

    def value_at(self, position: float, *, rises: bool, is_excluded: bool = False) -> float:
        """Return the key's value at a position. For whole numbers, it is the nearest on the side where success is high.

        If the position `is_excluded`, a whole number that lies exactly there is passed over.
        """
        if not math.isfinite(position):
            return position
        value = float(np.interp(position, self.positions, self.values))
        if not self.span.whole:
            return value
        nudge = 1e-6 if is_excluded else -1e-6
        return math.ceil(value + nudge) if rises else math.floor(value - nudge)


class LimitValues(NamedTuple):
    """A limit in the unit of its key.

    `value` is NaN unless the limit was found. `low` and `high` are the ends of its interval, as in `LimitPosition`.
    """

    outcome: Outcome
    rises: bool
    value: float
    low: float
    high: float


@dataclass(frozen=True)
class CellCounts:
    """What the search of one cell has seen, at each value of the key that it tried."""

    label: Label  # the cell's values of the other swept keys, and its algorithm
    places: list[int]  # the indices into `Requirement.values`
    successes: list[int]
    trials: list[int]
    failed: int  # the runs that failed, which count against the requirement


@dataclass(frozen=True)
class Limits:
    """A requirement, and the results of each cell's search."""

    requirement: Requirement
    cells: list[CellCounts]

    def to_json(self) -> str:
        return json.dumps(dataclasses.asdict(self))

    @classmethod
    def from_runs(cls, runs: Runs) -> "Limits | None":
        """Return the limits of the cells that the runs still have, or None unless a finished `find` made the runs."""
        search = runs.provenance.finished_search("find")
        if search is None or not search.limits:
            return None
        content = json.loads(search.limits)
        requirement = Requirement(**content["requirement"] | {"span": Span(**content["requirement"]["span"])})
        kept = {key: axis_labels(values) for key, values in runs.sweep.axes.items()}
        cells = [CellCounts(**each) for each in content["cells"]]
        cells = [each for each in cells if all(value in kept.get(key, [value]) for key, value in each.label.items())]
        return cls(requirement, cells) if cells else None

    @property
    def axes(self) -> list[str]:
        return keys_of(each.label for each in self.cells)

    def _estimate(self, cell: CellCounts) -> LimitValues:
        requirement = self.requirement
        counts = SuccessCounts(requirement.positions[cell.places], np.array(cell.successes), np.array(cell.trials))
        limit = estimate_limit(counts, requirement.success)
        rises = limit.rises
        return LimitValues(
            limit.outcome,
            rises,
            requirement.value_at(limit.value if limit.outcome is Outcome.FOUND else math.nan, rises=rises),
            requirement.value_at(limit.low, rises=rises, is_excluded=rises),
            requirement.value_at(limit.high, rises=rises, is_excluded=not rises),
        )

    @cached_property
    def estimates(self) -> list[LimitValues]:
        return list(map(self._estimate, self.cells))

    def to_frame(self) -> pd.DataFrame:
        """Return the rows of limit.csv, one for each cell."""
        requirement = self.requirement
        rows: list[dict[str, Any]] = [
            {
                **{dimension_name(key): cell.label.get(key, np.nan) for key in self.axes},
                "key": requirement.key,
                "value": limit.value,
                "low": limit.low,
                "high": limit.high,
                "unit": requirement.key_unit,
                "outcome": str(limit.outcome),
                "met": ("above" if limit.rises else "below") if limit.outcome is Outcome.FOUND else "",
                "metric": requirement.metric,
                "threshold": requirement.threshold,
                "threshold_unit": requirement.threshold_unit,
                "success": requirement.success,
                "runs": sum(cell.trials),
                "failed": cell.failed,
            }
            for cell, limit in zip(self.cells, self.estimates, strict=True)
        ]
        return pd.DataFrame(rows)
