"""The races of a study's candidates, and the winners with their scores on fresh trials."""

from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.adaptive.race import Race, rounds, run_races
from drapsweep.pipeline.adaptive.runner import RaceRunner
from drapsweep.pipeline.analysis.arrangement import Label, label_of, labels_of, numbered
from drapsweep.pipeline.analysis.names import candidate_ranges
from drapsweep.pipeline.analysis.sets import set_axes
from drapsweep.pipeline.config.study import Study
from drapsweep.solver.arrays import RealArray
from drapsweep.solver.errors import InputError


@dataclass(frozen=True)
class ConditionRace:
    """The candidates that meet in one condition."""

    condition: Label
    race: Race


@dataclass(frozen=True)
class Winner:
    cell: int  # of the requested sweep
    condition: Label
    choice: Label  # its value on each raced axis
    scores: RealArray  # on the fresh trials; NaN where a run failed
    rivals: int
    undecided: int  # rivals that were never dropped
    verdict: str
    unbeaten: list[Label]  # the choices that may be the best, this one first
    always_failed: list[Label]  # the choices at which every run failed

    @property
    def range_of_best(self) -> str:
        """Each raced key's values among the unbeaten; nothing if the winner is alone."""
        if len(self.unbeaten) < 2:
            return ""
        return candidate_ranges(self.unbeaten, self.always_failed)


def raced_axes(study: Study) -> list[str]:
    """A key that is searched is raced even if it belongs to the conditions."""
    sweep = study.sweep
    raced = set(sweep.method_axes)
    if sweep.is_searched:
        raced.update(sweep.intervals)
    if study.options.tune.diversity:
        raced.update(set_axes(sweep))
    return [key for key in sweep.axes if key in raced]


def listed_fields(study: Study) -> list[ConditionRace]:
    """For each condition, a race of all its cells."""
    cells = study.sweep.cells
    labels, race_of = numbered(labels_of(study.sweep, cells.conditions), raced_axes(study))
    races = race_of[cells.condition]
    sizes = np.bincount(races, minlength=len(labels))
    if sizes.max() < 2:
        raise InputError(
            "tune has only one candidate in each condition: sweep some, as in algorithm=raar,drap or "
            "algorithm=drap 'relaxation=interval(0,1)' (for diversity sets, add tune.diversity=true)."
        )
    parts = np.split(np.argsort(races, kind="stable"), np.cumsum(sizes)[:-1])
    return [ConditionRace(label, Race.of(part)) for label, part in zip(labels, parts, strict=True)]


def race_all(runner: RaceRunner, fields: list[ConditionRace]) -> None:
    ends = rounds(runner.tuning.first_round, runner.trials)
    run_races([each.race for each in fields], runner.shape, ends, runner.tuning.alpha, runner.measure)


def winners_of(runner: RaceRunner, fields: list[ConditionRace], raced: list[str]) -> list[Winner]:
    """Of races that are over. It runs the fresh trials."""

    def choice(cell: int) -> Label:
        return {key: value for key, value in label_of(runner.sweep, cell).items() if key in raced}

    outcomes = runner.outcomes()
    comparisons = [each.race.comparison(outcomes) for each in fields]
    cells = [int(each.race.cells[comparison.leaders[0]]) for each, comparison in zip(fields, comparisons, strict=True)]
    fresh = np.zeros(runner.used.shape, bool)
    fresh[cells, runner.trials :] = True
    runner.compute(fresh, is_last=True)
    scores = runner.values()[:, runner.trials :]
    found = []
    for field, comparison, cell in zip(fields, comparisons, cells, strict=True):
        by_rank = np.argsort(comparison.ranks[:, 0])
        unbeaten = field.race.cells[by_rank[: max(1, comparison.may_be_best.sum())]]
        winner = Winner(
            cell=cell,
            condition=field.condition,
            choice=choice(cell),
            scores=scores[cell],
            rivals=len(field.race.cells) - 1,
            undecided=int(field.race.alive[by_rank[1:]].sum()),
            verdict=str(comparison.verdicts[by_rank[0], 0]),
            unbeaten=list(map(choice, unbeaten)),
            always_failed=list(map(choice, field.race.cells[comparison.always_failed[:, 0]])),
        )
        found.append(winner)
    return found
