"""Tuning a study: the races, on its store and its workers, and the winners' scores on fresh trials."""

import dataclasses
import logging
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.config.cells import Cells
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.config.validate import check_size
from drapsweep.pipeline.execution.session import Session
from drapsweep.pipeline.messages import counted
from drapsweep.pipeline.plan.grid import Grid
from drapsweep.pipeline.schema.keys import group_of
from drapsweep.pipeline.schema.variables import Status
from drapsweep.pipeline.summary.arrangement import Label, labels_of, numbered
from drapsweep.pipeline.summary.sample import sign_of
from drapsweep.pipeline.tuning.race import Race, rounds, run_races
from drapsweep.solver.arrays import Array, Mask, RealArray
from drapsweep.solver.errors import InputError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Winner:
    cell: int  # of the requested sweep
    condition: Label
    choice: Label  # its value on each raced axis
    scores: RealArray  # on the fresh trials; NaN where a run failed
    rivals: int
    undecided: int  # rivals that were never shown to be worse


def raced_axes(study: Study) -> list[str]:
    sweep = study.sweep
    if not study.options.tune.diversity:
        return sweep.method_axes
    diversity = sweep.with_companions([key for key in sweep.axes if group_of(key) == "diversity"])
    return [key for key in sweep.axes if key in sweep.method_axes or key in diversity]


def _fields(cells: Cells, raced: list[str]) -> list[tuple[Label, Array]]:
    """For each race, its condition and the cells that run in it."""
    labels, race_of = numbered(labels_of(cells.sweep, cells.sweep.conditions), raced)
    live = np.flatnonzero(cells.distinct)
    races = race_of[cells.condition[live]]
    ends = np.cumsum(np.bincount(races, minlength=len(labels)))
    fields = np.split(live[np.argsort(races, kind="stable")], ends[:-1])
    return [(label, field) for label, field in zip(labels, fields, strict=True) if len(field)]


def with_holdout(study: Study) -> Study:
    """The study with room for the fresh trials after its own."""
    if all(len(field) < 2 for _, field in _fields(Cells(study.sweep), raced_axes(study))):
        raise InputError(
            "tune has only one candidate in each condition: sweep some, as in 'relaxation=range(0.1,1,0.1)' or "
            "algorithm=raar,drap (for diversity sets, add tune.diversity=true)."
        )
    sweep = dataclasses.replace(study.sweep, trials=study.sweep.trials + study.options.tune.holdout)
    check_size(sweep)
    return dataclasses.replace(study, sweep=sweep)


class Tuner:
    """It works on the requested sweep's grid, which may be part of the store's. `used` marks the runs it needed."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._tuning = session.study.options.tune
        self._grid = Grid(session.requested)
        self._positions = self._grid.cells.positions(session.results.grid.cells)
        self._trials = session.requested.trials - self._tuning.holdout
        self.used = np.zeros(self._grid.shape, bool)
        self.full_grid = int(self._grid.cells.distinct.sum()) * self._trials

    def _measure(self, wanted: Mask) -> RealArray:
        """Get the wanted runs done, and return the metric of all."""
        session = self._session
        new = wanted & ~self.used  # a run that failed is tried once, not in every round
        self.used |= wanted
        trials = np.flatnonzero(new.any(axis=0))
        log.info(f"Trials {trials[0]} to {trials[-1]}: {counted(int(new.any(axis=1).sum()), 'candidate')}.")
        session.compute(session.results.grid.runs_among(self._grid, new))
        values = np.where(session.ledger.status == Status.DONE, session.results.values(self._tuning.metric), np.nan)
        return np.asarray(values[self._positions, : self._grid.shape[1]])

    def _losses(self, wanted: Mask) -> RealArray:
        return sign_of(self._tuning.metric) * self._measure(wanted)

    def winners(self) -> list[Winner]:
        cells = self._grid.cells
        raced = raced_axes(self._session.study)
        fields = _fields(cells, raced)
        races = [Race(field, np.ones(len(field), bool)) for _, field in fields]
        ends = rounds(self._tuning.first_round, self._trials)
        run_races(races, self._grid.shape, ends, self._tuning.alpha, self._losses)
        fresh = np.zeros(self._grid.shape, bool)
        fresh[[race.winner for race in races], self._trials :] = True
        scores = self._measure(fresh)[:, self._trials :]
        found = []
        for (condition, _), race in zip(fields, races, strict=True):
            method, conditions = labels_of(cells.sweep, cells.specs(race.winner))
            choice = {key: value for key, value in (method | conditions).items() if key in raced}
            undecided = int(race.alive.sum()) - 1
            found.append(Winner(race.winner, condition, choice, scores[race.winner], len(race.cells) - 1, undecided))
        return found
