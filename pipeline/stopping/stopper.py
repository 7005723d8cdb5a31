"""A session's runs, under a stopping rule."""

import importlib
import logging

import numpy as np

from drapsweep.pipeline.config.cells import NOWHERE, Cells
from drapsweep.pipeline.execution.session import Session
from drapsweep.pipeline.messages import counted
from drapsweep.pipeline.schema.reasons import Reason
from drapsweep.pipeline.schema.variables import Status
from drapsweep.pipeline.stopping.monitor import Monitor
from drapsweep.pipeline.summary.arrangement import Arrangement
from drapsweep.pipeline.summary.missing import require_values
from drapsweep.pipeline.summary.runs import rounding_of
from drapsweep.solver.arrays import Array, Mask, RealArray

log = logging.getLogger(__name__)


class _Stopper:
    """A monitor of the requested cells, as the `Steering` of the store's."""

    def __init__(self, session: Session) -> None:
        rule = session.study.options.stop
        self.metric = str(rule.metric)
        sweep = session.requested
        requested = Cells(sweep)
        stored = session.results.grid.cells
        table = Arrangement(requested).cell
        table = np.where(table == NOWHERE, NOWHERE, requested.positions(stored)[table])
        self._cells = stored
        variable = session.results.sweep.layout[self.metric]
        self._monitor = Monitor(rule, variable, rounding_of(sweep), table, stored.count, sweep.trials)

    @property
    def needed(self) -> Array:
        return np.asarray(self._monitor.needed[self._cells.twins])

    @property
    def reasons(self) -> Array:
        return np.asarray(self._monitor.reasons[self._cells.twins])

    def look_after(self, trials: Array) -> Array:
        return self._monitor.look_after(trials)

    def advance(self, values: RealArray, failed: Mask, finished: Array) -> None:
        self._monitor.advance(values, failed, finished)
        require_values("stop.metric", self.metric, self._cells, self._monitor.lacking)


def run_until_stopped(session: Session) -> None:
    if session.study.options.stop.settled:
        importlib.import_module("scipy.stats")  # while the workers start, and not while they wait for the first look
    stopper = _Stopper(session)
    session.compute_steered(stopper)
    grid = session.results.grid
    most = grid.count(session.wanted)
    skipped = session.count(Status.SKIPPED, session.wanted)
    log.info(f"The study has stopped, at {most - skipped:,} of at most {counted(most, 'run')}.")
    if capped := grid.count(stopper.reasons == Reason.CAP):
        log.warning(
            f"{counted(capped, 'cell')} reached trials={session.requested.trials} before the rule was met. "
            "Raise trials to go on from there."
        )
