"""What a race runs on: a session's store and workers, seen through the table of the candidates."""

import dataclasses
import logging

import numpy as np

from drapsweep.pipeline.analysis.missing import require_values
from drapsweep.pipeline.analysis.runs import rounding_of
from drapsweep.pipeline.analysis.sample import outcomes_of
from drapsweep.pipeline.execution.session import Session
from drapsweep.pipeline.messages import counted
from drapsweep.pipeline.store.blocks import runs_among
from drapsweep.pipeline.study.settings import Tuning
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Array, Mask, RealArray

log = logging.getLogger(__name__)


def with_holdout(sweep: Sweep, tuning: Tuning) -> Sweep:
    """With room for the fresh trials after its own."""
    return dataclasses.replace(sweep, trials=sweep.trials + tuning.holdout)


class RaceRunner:
    """The runs that races ask for, of a sweep that may be part of the store's. `used` marks those that they needed."""

    def __init__(self, session: Session, most_runs: int | None = None) -> None:
        """With `most_runs`, the rounds share one display of progress."""
        self._session = session
        self._most_runs = most_runs
        self.tuning = session.study.options.tune
        self.trials = session.requested.trials - self.tuning.holdout
        self.sweep = session.requested
        self.used = np.zeros((len(self.sweep.cells), self.sweep.trials), bool)

    @property
    def shape(self) -> tuple[int, int]:
        """Cells × the trials that are raced on."""
        return len(self.sweep.cells), self.trials

    def widen(self, sweep: Sweep) -> Array:
        """Go on with a sweep that holds more candidates, and return the number that each earlier cell has in it."""
        before = self.sweep
        self._session.widen(with_holdout(sweep, self.tuning))
        self.sweep = self._session.requested
        self.used = runs_among(self.sweep, before, self.used)
        return before.cells.positions(self.sweep.cells)

    def values(self) -> RealArray:
        """The metric of the runs that were used, as cells × trials; NaN where a run failed."""
        session = self._session
        ours = self.sweep.cells.positions(session.results.sweep.cells), slice(self.sweep.trials)
        done = self.used & (session.buffer.status[ours] == Status.DONE)
        values = np.where(done, session.results.values(self.tuning.metric)[ours], np.nan)
        require_values("tune.metric", self.tuning.metric, self.sweep.cells, (done & np.isnan(values)).any(axis=1))
        return values

    def outcomes(self) -> RealArray:
        """Of the trials that are raced on."""
        values = self.values()
        sweep = self.sweep
        failed = self.used & np.isnan(values)
        return outcomes_of(sweep.variables[self.tuning.metric], values, failed, rounding_of(sweep))[:, : self.trials]

    def compute(self, wanted: Mask, *, is_last: bool = False) -> None:
        new = wanted & ~self.used  # a run that failed is tried once, not in every round
        if not new.any():
            return
        self.used |= wanted
        later = None
        if self._most_runs is None:
            trials = np.flatnonzero(new.any(axis=0))
            log.info(f"Trials {trials[0]} to {trials[-1]}: {counted(int(new.any(axis=1).sum()), 'candidate')}.")
        else:
            later = 0 if is_last else self._most_runs - int(self.used.sum())
        self._session.compute(runs_among(self._session.results.sweep, self.sweep, new), later=later)

    def measure(self, wanted: Mask) -> RealArray:
        """Get the wanted runs done, and return the outcomes of all. Both are of the trials that are raced on."""
        self.compute(np.pad(wanted, [(0, 0), (0, self.tuning.holdout)]))
        return self.outcomes()
