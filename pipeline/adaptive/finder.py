"""The work of `drapsweep find`: a `LimitSearch` for each cell, whose rounds run together on a session's workers.

Here a *cell* is one method under one condition, at any value of the key that is searched. Run number i of a cell's
search is trial i, at whichever value the search has chosen for it. So no two runs of a search share a wavefront or any
noise, as its statistics assume.
"""

import dataclasses
import logging
import math

import numpy as np

from drapsweep.pipeline.adaptive.limit_search import LimitSearch
from drapsweep.pipeline.adaptive.objective import Objective
from drapsweep.pipeline.adaptive.race_runner import RaceRunner
from drapsweep.pipeline.analysis.arrangement import cell_label
from drapsweep.pipeline.analysis.display_names import label_name
from drapsweep.pipeline.analysis.limits import CellCounts, Limits, Requirement
from drapsweep.pipeline.config.checks.validate import validate
from drapsweep.pipeline.config.parse.catalogue import unit_of
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.execution.session import Session
from drapsweep.pipeline.messages import format_count
from drapsweep.pipeline.study.limits import MAX_AXIS_VALUES, MAX_RUNS
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.units import RADIANS, unit_in
from drapsweep.pipeline.study.values import format_abridged
from drapsweep.pipeline.study.variables import is_phase
from drapsweep.solver.errors import InputError

log = logging.getLogger(__name__)

_LOG_RATIO = 20  # an interval whose ends differ by this factor is searched on a logarithmic scale
_MOST_POINTS = 60  # A search tries about 30 values of the key, and hardly ever this many.


def _read_requirement(study: Study) -> Requirement:
    """Return the study's requirement. Raise InputError unless every method can run over the whole interval."""
    sweep, options = study.sweep, study.options
    ((key, span),) = sweep.intervals.items()
    if any(key in template for template in sweep.templates):
        raise InputError(f"find needs the same interval for every cell: give only '{key}={span}' for that key.")
    for name, accepted in study.ranges[key].items():
        if not all(end in accepted for end in span.ends):
            raise InputError(
                f"{key}={span} has values that algorithm={name} does not accept, since it takes only {accepted}. "
                "Narrow the interval, or leave that algorithm out."
            )
    if 0 < _LOG_RATIO * span.low <= span.high and unit_of(key) != "dB":  # decibels are logarithms already
        span = dataclasses.replace(span, log=True)
    metric, threshold = str(options.report_metric), options.threshold
    assert threshold is not None
    return Requirement(
        key=key,
        span=span,
        key_unit=sweep.unit(key) or unit_of(key),
        metric=metric,
        is_lower_better=sweep.variables[metric].better == "lower",
        threshold=float(threshold),
        threshold_unit=unit_in(threshold) or (RADIANS if is_phase(metric) else ""),
        success=options.success,
    )


def _cells_with_key(sweep: Sweep, key: str) -> list[int]:
    """Return the cells on which a key has an effect, and warn of any others."""
    labels = [cell_label(sweep, cell) for cell in range(len(sweep.cells))]
    if others := [label_name(each) for each in labels if key not in each]:
        log.warning(f"{key} has no effect on {format_abridged(others, '; ')}, so no limit is sought there.")
    return [cell for cell, label in enumerate(labels) if key in label]


class LimitFinder:
    """The searches of all a study's cells.

    The constructor raises InputError if they cannot be run, before any work is done. `sweep` has a point for each cell
    at each value that its search has asked for, and starts with those of the first round.
    """

    def __init__(self, study: Study) -> None:
        self._study = study
        self.requirement = requirement = _read_requirement(study)
        self._runs = study.options.find.runs_for(requirement.success)
        # Before the search, the study's sweep has one arbitrary value of the key.
        self._base = base = study.sweep.without_interval_filters()
        self._check_size(len(base.cells))
        self._cells = _cells_with_key(base, requirement.key)
        points = list(base.points(base.axes))
        self._cell_points = [points[position] for position in base.layout.first_position[self._cells]]
        self._searches = [
            LimitSearch(requirement.positions, requirement.success, self._runs) for _ in self._cell_points
        ]
        self._rounds = [each.next_round() for each in self._searches]
        self._points: dict[tuple[int, int], int] = {}  # the index along `point`, by cell and place
        self._add_points()

    def _check_size(self, cells: int) -> None:
        most = min(MAX_AXIS_VALUES // _MOST_POINTS, MAX_RUNS // (_MOST_POINTS * self._runs))
        if cells > most:
            fix = f"Give find.runs={MAX_RUNS // _MOST_POINTS} at most."
            raise InputError(
                f"With find.runs={self._runs}, a store has room for {format_count(most, 'limit')}, and this study asks "
                f"for {cells:,}, one for each method and condition. {'Split it into several.' if most else fix}"
            )

    def _add_points(self) -> bool:
        """Extend `sweep` with the points that the next round needs, and return whether any of them is new."""
        count = len(self._points)
        for cell, places in enumerate(self._rounds):
            for place in sorted(set(places)):
                self._points.setdefault((cell, place), len(self._points))
        if len(self._points) == count:
            return False
        key = self.requirement.key
        kind = type(self._base.axes[key][0])  # int(interval(...)) gives ints even for a key that takes floats
        axes = {name: [self._cell_points[cell][name] for cell, _ in self._points] for name in self._base.axes}
        axes[key] = [(int if kind is int else float)(self.requirement.values[place]) for _, place in self._points]
        # All the keys are zipped, because a grid would need room for every cell at every other cell's values.
        self.sweep: Sweep = dataclasses.replace(
            self._base, axes=axes, zipped=tuple(axes), trials=self._runs, templates=(), excluded=(), own_values={}
        )
        validate(self.sweep, self._study.attachments)
        return True

    def _counts(self, cell: int, failed: int) -> CellCounts:
        base = self._base
        label = {"algorithm": base.cells.specs(self._cells[cell])[0].algorithm.name} if base.solves else {}
        label |= cell_label(base, self._cells[cell])
        del label[self.requirement.key]
        search = self._searches[cell]
        counts = search.counts
        return CellCounts(label, search.places.tolist(), counts.successes.tolist(), counts.trials.tolist(), failed)

    def run(self, session: Session) -> Limits:
        """Run the searches in a session that was opened with `sweep`.

        A resumed search gets the same results from the store, and so asks for the same runs.
        """
        requirement = self.requirement
        sign = 1 if requirement.is_lower_better else -1
        objective = Objective(requirement.metric, unit=requirement.threshold_unit, key="report.metric")
        runner = RaceRunner(session, objective, holdout=0, max_runs=self._runs * len(self._searches))
        failed = [0] * len(self._searches)
        while any(self._rounds):
            if self._add_points():
                runner.widen(self.sweep)
            runs = [
                (
                    runner.sweep.layout.cell[[self._points[cell, place] for place in places]],
                    search.runs + np.arange(len(places)),
                )
                for cell, (search, places) in enumerate(zip(self._searches, self._rounds, strict=True))
            ]
            wanted = np.zeros(runner.shape, bool)
            for each in runs:
                wanted[each] = True
            runner.compute(wanted)
            losses = sign * runner.values()
            for cell, (search, places) in enumerate(zip(self._searches, self._rounds, strict=True)):
                if places:
                    failed[cell] += int(np.isnan(losses[runs[cell]]).sum())
                    search.record(places, np.nan_to_num(losses[runs[cell]], nan=math.inf), sign * requirement.threshold)
                    self._rounds[cell] = search.next_round()
        return Limits(requirement, [self._counts(*each) for each in enumerate(failed)])
