"""The running of a study under a stopping rule, which decides from the results how many trials each cell needs.

A cell is one method under one condition. An *interim analysis* applies the rule to the trials that a condition has so
far. It stops some cells, and asks for more trials of the others, up to the *cap*, which is the study's `trials`. The
rules themselves are in `stopping_rules`, and docs/methods/stopping.md describes them.
"""

import importlib
import logging
import math

import numpy as np

from drapsweep.pipeline.adaptive import stopping_rules
from drapsweep.pipeline.analysis.arrangement import CellArrangement
from drapsweep.pipeline.analysis.missing import require_values
from drapsweep.pipeline.analysis.runs import rounding_level
from drapsweep.pipeline.analysis.sample import to_outcomes
from drapsweep.pipeline.execution.session import Session
from drapsweep.pipeline.messages import format_count
from drapsweep.pipeline.stats.comparison import scenarios_per_comparison
from drapsweep.pipeline.study.cells import NO_CELL
from drapsweep.pipeline.study.settings import StoppingOptions, StopReason
from drapsweep.pipeline.study.variables import Status, Variable
from drapsweep.solver.arrays import Array, Mask, RealArray

_GROWTH_DIVISOR = 10  # each interim analysis has a tenth more trials than the last, and at least one more


class StoppingMonitor:
    """The state of a stopping rule: how many trials each cell needs so far, and whether and why it has stopped.

    An interim analysis sees only the runs that earlier analyses asked for, so no decision depends on the order in which
    runs finish.

    `table` holds the index of each cell, as methods × conditions, or NO_CELL. The arrays `needed` (the number of
    trials) and `reasons` (a `StopReason`) have `cell_count` values. Errors below `rounding` count as equal.
    """

    def __init__(
        self, rule: StoppingOptions, metric: Variable, rounding: float, table: Array, cell_count: int, cap: int
    ) -> None:
        self._rule = rule
        self._metric = metric
        self._rounding = rounding
        self._table = table
        self._present = table != NO_CELL
        self._cap = cap
        # The number of trials at each condition's next interim analysis.
        self._next_analysis_trials = np.full(table.shape[1], min(rule.first_round, cap))
        self.needed = np.zeros(cell_count, int)
        self.needed[table[self._present]] = self._next_analysis_trials[0]
        self.reasons = np.where(self.needed, StopReason.OPEN, StopReason.FIXED)
        self.has_missing_value = np.zeros(cell_count, bool)  # marks the cells with a finished run that has no value

    def next_analysis_after(self, trials: Array) -> Array:
        """Return the number of trials at the interim analysis that follows one at `trials`.

        The cap only cuts the schedule short, so a study with a higher cap takes the same course.
        """
        return np.asarray(np.minimum(trials + np.maximum(trials // _GROWTH_DIVISOR, 1), self._cap))

    def _apply_rules(self, values: RealArray, failed: Mask) -> Array:
        """Return each cell's `StopReason`, as methods × conditions. With two rules, both must let a cell stop."""
        rule = self._rule
        reasons = np.full(values.shape[:2], StopReason.PRECISE)
        if rule.settled:
            reasons = stopping_rules.apply_settled_rule(
                to_outcomes(self._metric, values, failed, self._rounding), rule.margin
            )
        if rule.mcse is not None:
            reasons[~stopping_rules.is_precise(values, rule.mcse)] = StopReason.OPEN
        return reasons

    def _run_interim_analysis(self, conditions: Array, end: int, values: RealArray, failed: Mask) -> None:
        """Apply the rule to the first `end` trials of some conditions, and ask for more trials of the open cells."""
        cells = self._table[:, conditions]
        present = self._present[:, conditions]
        seen = present[..., None] & (np.arange(end) < self.needed[cells][..., None])
        values, failed = np.where(seen, values[cells, :end], np.nan), seen & failed[cells, :end]
        has_missing_value = (seen & ~failed & np.isnan(values)).any(axis=2)
        if has_missing_value.any():
            self.has_missing_value[cells[has_missing_value]] = True
            return
        reasons = self._apply_rules(values, failed)
        if end == self._cap:
            reasons[(reasons == StopReason.OPEN) & seen.all(axis=2)] = StopReason.CAP
        self.reasons[cells[present]] = reasons[present]
        next_end = self.next_analysis_after(np.array(end))
        self._next_analysis_trials[conditions] = next_end
        self.needed[cells[present & (reasons == StopReason.OPEN)]] = next_end

    def _find_ready_conditions(self, finished: Array) -> Array:
        """Return the conditions that have not stopped, and have all the runs for their next interim analysis."""
        goes_on = self._present & (self.reasons[self._table] == StopReason.OPEN)
        waits = self._present & (finished < self.needed)[self._table]
        return np.flatnonzero(goes_on.any(axis=0) & ~waits.any(axis=0))

    def advance(self, values: RealArray, failed: Mask, finished: Array) -> None:
        """Run every interim analysis whose runs have finished. Stop early if one finds a run without a value.

        `values` and `failed` are cells × trials. `finished` is the number of trials that each cell has finished without
        a gap.
        """
        while not self.has_missing_value.any() and len(ready := self._find_ready_conditions(finished)):
            end = int(self._next_analysis_trials[ready].min())
            ready = ready[self._next_analysis_trials[ready] == end]
            at_once = scenarios_per_comparison(len(self._table), end)
            for conditions in np.array_split(ready, math.ceil(len(ready) / at_once)):
                self._run_interim_analysis(conditions, end, values, failed)


log = logging.getLogger(__name__)


class _SessionStoppingMonitor(StoppingMonitor):
    """The monitor of a session's requested cells, which tells the session which runs to do.

    It numbers the cells as the store does, and the store may have more cells than were requested.
    """

    def __init__(self, session: Session) -> None:
        rule = session.study.options.stop
        sweep = session.requested
        stored = session.results.sweep
        self.metric = str(rule.metric)
        self._cells = stored.cells
        table = CellArrangement(sweep, sweep.layout).cell
        table = np.where(table == NO_CELL, NO_CELL, sweep.cells.indices_in(stored.cells)[table])
        super().__init__(
            rule, stored.variables[self.metric], rounding_level(sweep), table, len(stored.cells), sweep.trials
        )

    def advance(self, values: RealArray, failed: Mask, finished: Array) -> None:
        """Run the interim analyses, and raise InputError if a finished run has no value of the metric."""
        super().advance(values, failed, finished)
        require_values("stop.metric", self.metric, self._cells, self.has_missing_value)


def run_until_stopped(session: Session) -> None:
    """Run the session's study until its stopping rule or the cap ends every cell, and log how many runs it took."""
    if session.study.options.stop.settled:
        # This import is slow. Do it while the workers start, and not while they wait for the first interim analysis.
        importlib.import_module("scipy.stats")
    monitor = _SessionStoppingMonitor(session)
    session.compute_adaptively(monitor)
    max_runs = int((session.wanted).sum())
    unneeded = session.count(Status.SKIPPED, session.wanted) + int((session.buffer.unsolved & session.wanted).sum())
    log.info(f"The study has stopped, at {max_runs - unneeded:,} of at most {format_count(max_runs, 'run')}.")
    if capped := int((monitor.reasons == StopReason.CAP).sum()):
        log.warning(
            f"{format_count(capped, 'cell')} reached trials={session.requested.trials} before the stopping rule was "
            "met. Raise trials to go on from there."
        )
