"""Runs a study under a stopping rule: it looks at each condition in turn, and says how many trials each cell needs."""

import importlib
import logging
import math

import numpy as np

from drapsweep.pipeline.adaptive import stopping_rules
from drapsweep.pipeline.analysis.arrangement import Arrangement
from drapsweep.pipeline.analysis.missing import require_values
from drapsweep.pipeline.analysis.runs import rounding_of
from drapsweep.pipeline.analysis.sample import outcomes_of
from drapsweep.pipeline.execution.session import Session
from drapsweep.pipeline.messages import counted
from drapsweep.pipeline.stats.comparison import fields_at_once
from drapsweep.pipeline.study.cells import NOWHERE
from drapsweep.pipeline.study.settings import Reason, Stopping
from drapsweep.pipeline.study.variables import Status, Variable
from drapsweep.solver.arrays import Array, Mask, RealArray

_GROWTH_DIVISOR = 10  # each look has a tenth more trials than the last, or one more


class StoppingMonitor:
    """A look sees only the runs that earlier looks asked for, so no decision depends on when a run has finished.

    `table` is methods × conditions, and holds cells' numbers. `needed` and `reasons` have a value for each number.
    """

    def __init__(self, rule: Stopping, metric: Variable, rounding: float, table: Array, cells: int, cap: int) -> None:
        self._rule = rule
        self._metric = metric
        self._rounding = rounding
        self._table = table
        self._present = table != NOWHERE
        self._cap = cap
        self._ends = np.full(table.shape[1], min(rule.first_round, cap))  # the trials of each condition's next look
        self.needed = np.zeros(cells, int)
        self.needed[table[self._present]] = self._ends[0]
        self.reasons = np.where(self.needed, Reason.OPEN, Reason.FIXED)
        self.lacking = np.zeros(cells, bool)  # the cells with a finished run that has no value

    def look_after(self, trials: Array) -> Array:
        """The cap only cuts the schedule short, so a study with a higher one takes the same course."""
        return np.asarray(np.minimum(trials + np.maximum(trials // _GROWTH_DIVISOR, 1), self._cap))

    def _judged(self, values: RealArray, failed: Mask) -> Array:
        """With both rules, a cell stops only where both let it."""
        rule = self._rule
        reasons = np.full(values.shape[:2], Reason.PRECISE)
        if rule.settled:
            reasons = stopping_rules.settled(outcomes_of(self._metric, values, failed, self._rounding), rule.margin)
        if rule.mcse is not None:
            reasons[~stopping_rules.is_precise(values, rule.mcse)] = Reason.OPEN
        return reasons

    def _look(self, conditions: Array, end: int, values: RealArray, failed: Mask) -> None:
        cells = self._table[:, conditions]
        present = self._present[:, conditions]
        seen = present[..., None] & (np.arange(end) < self.needed[cells][..., None])
        values, failed = np.where(seen, values[cells, :end], np.nan), seen & failed[cells, :end]
        lacking = (seen & ~failed & np.isnan(values)).any(axis=2)
        if lacking.any():
            self.lacking[cells[lacking]] = True
            return
        reasons = self._judged(values, failed)
        if end == self._cap:
            reasons[(reasons == Reason.OPEN) & seen.all(axis=2)] = Reason.CAP
        self.reasons[cells[present]] = reasons[present]
        next_end = self.look_after(np.array(end))
        self._ends[conditions] = next_end
        self.needed[cells[present & (reasons == Reason.OPEN)]] = next_end

    def _due(self, finished: Array) -> Array:
        """The conditions that go on, and have all the runs for their next look."""
        goes_on = self._present & (self.reasons[self._table] == Reason.OPEN)
        waits = self._present & (finished < self.needed)[self._table]
        return np.flatnonzero(goes_on.any(axis=0) & ~waits.any(axis=0))

    def advance(self, values: RealArray, failed: Mask, finished: Array) -> None:
        """Take every look that can be taken, unless one finds a cell that is `lacking`.

        `values` and `failed` are cells × trials, and `finished` is how many trials each cell has without a gap.
        """
        while not self.lacking.any() and len(due := self._due(finished)):
            end = int(self._ends[due].min())
            due = due[self._ends[due] == end]
            at_once = fields_at_once(len(self._table), end)
            for conditions in np.array_split(due, math.ceil(len(due) / at_once)):
                self._look(conditions, end, values, failed)


log = logging.getLogger(__name__)


class _Stopper(StoppingMonitor):
    """A monitor of the requested cells, which steers the backlog of the store's."""

    def __init__(self, session: Session) -> None:
        rule = session.study.options.stop
        sweep = session.requested
        stored = session.results.sweep
        self.metric = str(rule.metric)
        self._cells = stored.cells
        table = Arrangement(sweep, sweep.layout).cell
        table = np.where(table == NOWHERE, NOWHERE, sweep.cells.positions(stored.cells)[table])
        super().__init__(
            rule, stored.variables[self.metric], rounding_of(sweep), table, len(stored.cells), sweep.trials
        )

    def advance(self, values: RealArray, failed: Mask, finished: Array) -> None:
        super().advance(values, failed, finished)
        require_values("stop.metric", self.metric, self._cells, self.lacking)


def run_until_stopped(session: Session) -> None:
    if session.study.options.stop.settled:
        importlib.import_module("scipy.stats")  # while the workers start, and not while they wait for the first look
    stopper = _Stopper(session)
    session.compute_steered(stopper)
    most = int((session.wanted).sum())
    unneeded = session.count(Status.SKIPPED, session.wanted) + int((session.buffer.unsolved & session.wanted).sum())
    log.info(f"The study has stopped, at {most - unneeded:,} of at most {counted(most, 'run')}.")
    if capped := int((stopper.reasons == Reason.CAP).sum()):
        log.warning(
            f"{counted(capped, 'cell')} reached trials={session.requested.trials} before the rule was met. "
            "Raise trials to go on from there."
        )
