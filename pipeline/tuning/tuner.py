"""Tuning a study: the races, on its store and its workers, and the winners' scores on fresh trials."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.config.keys import group_of
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.config.validate import check_size
from drapsweep.pipeline.execution.session import Session
from drapsweep.pipeline.messages import counted, say
from drapsweep.pipeline.plan.grid import Grid
from drapsweep.pipeline.summary.best import grouped
from drapsweep.pipeline.summary.runs import Label
from drapsweep.pipeline.tuning.race import Race, rounds, run_races
from drapsweep.pipeline.variables import Status
from drapsweep.solver.arrays import Mask, RealArray
from drapsweep.solver.errors import InputError


@dataclass(frozen=True)
class Winner:
    condition: Label
    choice: Label  # its value on each raced axis
    scores: RealArray  # on the fresh trials; NaN where a run failed
    candidates: int
    undecided: int  # rivals that were never shown to be worse


def raced_axes(study: Study) -> list[str]:
    sweep = study.sweep
    return sweep.method_axes + [
        key for key in sweep.condition_axes if study.tuning.diversity and group_of(key) == "diversity"
    ]


def with_holdout(study: Study) -> Study:
    """The study with room for the fresh trials after its own."""
    if study.sweep.size(raced_axes(study)) < 2:
        raise InputError(
            "tune has only one candidate: sweep some, as in 'relaxation=range(0.1,1,0.1)' or algorithm=raar,drap "
            "(for diversity sets, add tune.diversity=true)."
        )
    sweep = dataclasses.replace(study.sweep, trials=study.sweep.trials + study.tuning.holdout)
    check_size(sweep)
    return dataclasses.replace(study, sweep=sweep)


class Tuner:
    """It works on the requested sweep's grid, which may be part of the store's. `used` marks the runs it needed."""

    def __init__(self, session: Session) -> None:
        self._session, self._tuning = session, session.study.tuning
        self._grid = Grid(session.requested)
        self._stored = np.ix_(*self._grid.positions(session.results.grid.sweep), np.arange(self._grid.shape[2]))
        self._trials = self._grid.shape[2] - self._tuning.holdout
        self.used = np.zeros(self._grid.shape, bool)
        self.full_grid = int(self._grid.distinct.sum()) * self._trials

    @property
    def failed(self) -> int:
        return int((self._session.ledger.status[self._stored] == Status.FAILED)[self.used].sum())

    def _measure(self, wanted: Mask) -> RealArray:
        session, new = self._session, wanted & ~self.used  # a run that failed is tried once, not in every round
        self.used |= wanted
        in_store = np.zeros(session.results.grid.shape, bool)
        in_store[*(np.ravel(places)[found] for places, found in zip(self._stored, np.nonzero(new), strict=True))] = True
        trials = np.flatnonzero(new.any(axis=(0, 1)))
        say(f"Trials {trials[0]} to {trials[-1]}: {counted(int(new.any(axis=2).sum()), 'candidate')}.")
        session.compute(session.results.grid.with_twins(in_store))
        values = np.where(session.ledger.status == Status.DONE, session.results.values(self._tuning.metric), np.nan)
        return np.asarray(values[self._stored])

    def winners(self) -> list[Winner]:
        sweep, free = self._grid.sweep, raced_axes(self._session.study)
        methods, conditions = (np.flatnonzero(self._grid.distinct.any(axis=others)) for others in ((1, 2), (0, 2)))
        groups = grouped([sweep.conditions[index].labels for index in conditions], free)
        races = []
        for _, members in groups:
            rows, columns = np.meshgrid(methods, conditions[members], indexing="ij")
            races.append(Race((rows.ravel(), columns.ravel()), np.ones(rows.size, bool)))
        run_races(
            races, self._grid.shape, rounds(self._tuning.first_round, self._trials), self._tuning.alpha, self._measure
        )
        fresh = np.zeros(self._grid.shape, bool)
        for race in races:
            fresh[*race.cell(race.leader), self._trials :] = True
        scores, found = self._measure(fresh)[..., self._trials :], []
        for (label, _), race in zip(groups, races, strict=True):
            method, condition = map(int, race.cell(race.leader))
            labels = sweep.methods[method].labels | sweep.conditions[condition].labels
            choice = {key: value for key, value in labels.items() if key in free}
            found.append(Winner(label, choice, scores[method, condition], len(race.alive), int(race.alive.sum()) - 1))
        return found
