"""The link between races and a session, whose workers and store compute the runs that the races ask for.

A race runs its candidates on a few more trials in each round, and drops those that fall clearly behind. Each candidate
is a *cell* of the sweep: one method under one condition (the optics and the noise). A *run* is one trial of a cell. The
*fresh* trials come after the trials that are raced on, and are held out to score the winner.
`finder` gets its runs done in the same way, without any fresh trials.
"""

import dataclasses
import logging

import numpy as np

from drapsweep.pipeline.adaptive.objective import Objective
from drapsweep.pipeline.analysis.missing import require_values
from drapsweep.pipeline.analysis.runs import rounding_level
from drapsweep.pipeline.analysis.sample import to_outcomes
from drapsweep.pipeline.execution.session import Session
from drapsweep.pipeline.messages import format_count
from drapsweep.pipeline.store.blocks import runs_among
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Array, Mask, RealArray

log = logging.getLogger(__name__)


def with_holdout(sweep: Sweep, holdout: int) -> Sweep:
    """Return the sweep with `holdout` more trials, which are the fresh ones."""
    return dataclasses.replace(sweep, trials=sweep.trials + holdout)


class RaceRunner:
    """An object that computes the runs that races ask for, and reads their results from the store.

    Cells are numbered as in `sweep`, which may be only a part of the store's sweep.

    Attributes:
        objective: the quantity that is raced on.
        trials: the number of trials that are raced on, without the fresh ones.
        used: a mask of the runs that have been asked for so far, as cells × trials, including the fresh trials.
    """

    def __init__(self, session: Session, objective: Objective, holdout: int, max_runs: int | None = None) -> None:
        """Set up the runner for a session whose sweep already includes the `holdout` fresh trials.

        If `max_runs` is given, all rounds share one progress display for that many runs.
        """
        self._session = session
        self._max_runs = max_runs
        self.tuning = session.study.options.tune
        self.objective = objective
        self._holdout = holdout
        self.trials = session.requested.trials - holdout
        self.sweep = session.requested
        self.used = np.zeros((len(self.sweep.cells), self.sweep.trials), bool)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of cells, and the number of trials that are raced on."""
        return len(self.sweep.cells), self.trials

    def widen(self, sweep: Sweep) -> Array:
        """Switch to a sweep that has more candidates, and return the new index of each earlier cell.

        The sweep is given without the fresh trials, which are added here.
        """
        before = self.sweep
        self._session.widen(with_holdout(sweep, self._holdout))
        self.sweep = self._session.requested
        self.used = runs_among(self.sweep, before, self.used)  # the same runs, indexed by the wider sweep
        return before.cells.indices_in(self.sweep.cells)

    def _done_runs(self) -> Mask:
        """Return a mask of the runs that were asked for and are done, as the store's cells × trials."""
        session = self._session
        return np.asarray(
            runs_among(session.results.sweep, self.sweep, self.used) & (session.buffer.status == Status.DONE)
        )

    def _from_store(self, array: Array) -> Array:
        """Return this sweep's part of an array whose last two axes are the store's cells × trials."""
        return array[..., self.sweep.cells.indices_in(self._session.results.sweep.cells), : self.sweep.trials]

    def values(self) -> RealArray:
        """Return the objective as cells × trials, with the fresh trials. It is NaN for a failed or unrequested run.

        Raise InputError if a finished run has no value of it.
        """
        done = self._done_runs()
        values = self._from_store(self.objective.read(self._session.results, done))
        is_missing = np.asarray((self._from_store(done) & np.isnan(values)).any(axis=1))
        objective = self.objective
        name = self.tuning.metric if objective.is_cost else objective.metric
        require_values(objective.key, name, self.sweep.cells, is_missing, is_cost=objective.is_cost)
        return values

    def cost_bounds(self) -> RealArray:
        """Return the bounds on each run's cost to reach the threshold, as 2 × cells × trials, with the fresh trials."""
        return self._from_store(self.objective.read_cost_bounds(self._session.results, self._done_runs()))

    def lowest_error(self, cells: Array) -> float:
        """Return the lowest final value of the stored metric in these cells' runs, or NaN if none is done."""
        errors = np.where(self._done_runs(), self.objective.read_metric(self._session.results), np.nan)
        return float(np.fmin.reduce(self._from_store(errors)[cells], axis=None))

    def all_outcomes(self) -> RealArray:
        """Return the outcomes on all trials. An outcome is the objective, signed so that lower is better.

        It is +∞ for a run that failed or never reached the threshold, and NaN for a run that was not asked for.
        """
        values = self.values()
        failed = self.used & np.isnan(values)
        return to_outcomes(self.objective.variable(self._session.results), values, failed, rounding_level(self.sweep))

    def outcomes(self) -> RealArray:
        """Return the outcomes on the trials that are raced on."""
        return self.all_outcomes()[:, : self.trials]

    def compute(self, wanted: Mask, *, is_last: bool = False) -> None:
        """Compute the `wanted` runs that have not been asked for before.

        `wanted` is cells × trials, including the fresh trials. `is_last` tells the progress display that no more runs
        will follow.
        """
        new = wanted & ~self.used  # a run that failed is tried once, not in every round
        if not new.any():
            return
        self.used |= wanted
        later = None  # the most runs that later calls may ask for, if the calls share a progress display
        if self._max_runs is None:
            trials = np.flatnonzero(new.any(axis=0))
            candidates = format_count(int(new.any(axis=1).sum()), "candidate")
            log.info(f"Trials {trials[0]} to {trials[-1]} are being run for {candidates}.")
        else:
            later = 0 if is_last else self._max_runs - int(self.used.sum())
        self._session.compute(runs_among(self._session.results.sweep, self.sweep, new), later_runs=later)

    def measure(self, wanted: Mask) -> RealArray:
        """Compute the `wanted` runs, and return the outcomes of all runs. Both arrays leave out the fresh trials."""
        self.compute(np.pad(wanted, [(0, 0), (0, self._holdout)]))
        return self.outcomes()
