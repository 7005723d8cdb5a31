"""The races of the `tune` command: one for each condition, and each race's winner with its scores on fresh trials.

The *candidates* of a race are the methods that compete under one condition (the optics and the noise), and the *raced*
keys are the keys in which they differ. *Fresh* trials took no part in the race, so the winner's scores on them are
unbiased.
"""

from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.adaptive.race import Race, round_ends, run_races
from drapsweep.pipeline.adaptive.race_runner import RaceRunner
from drapsweep.pipeline.analysis.arrangement import Label, cell_label, number_label_groups, spec_labels
from drapsweep.pipeline.analysis.display_names import format_candidate_ranges
from drapsweep.pipeline.analysis.diversity_sets import diversity_set_axes
from drapsweep.pipeline.config.study import Study
from drapsweep.solver.arrays import RealArray
from drapsweep.solver.errors import InputError


@dataclass(frozen=True)
class ConditionRace:
    """A race, with the label of the condition in which its candidates compete."""

    condition: Label
    race: Race


@dataclass(frozen=True)
class RaceWinner:
    """The leading candidate of one condition's race, with its scores and what is known of its rivals."""

    cell: int  # the index of its cell in the requested sweep
    condition: Label
    raced_values: Label  # its value of each raced key, such as {"algorithm": "drap", "relaxation": 0.4}
    scores: RealArray  # the metric on the fresh trials; NaN where a run failed
    rivals: int  # the number of other candidates in the race
    rivals_left: int  # the number of rivals that were never dropped
    verdict: str  # "best", "tied", "trade-off", or "" if the runs allow no verdict
    unbeaten: list[Label]  # the raced values of each candidate that may be the best, with the winner's first
    always_failed: list[Label]  # the raced values of each candidate that failed in every run

    @property
    def range_of_best(self) -> str:
        """The range of each raced key among the unbeaten candidates, as text. It is empty if no rival is unbeaten."""
        if len(self.unbeaten) < 2:
            return ""
        return format_candidate_ranges(self.unbeaten, self.always_failed)


def raced_axes(study: Study) -> list[str]:
    """Return the swept keys in which the candidates of a race differ.

    These are the methods' keys, and every key that is searched in an interval, even a condition key. With
    `tune.diversity`, they include the keys of the diversity sets.
    """
    sweep = study.sweep
    raced = set(sweep.method_axes)
    if sweep.is_searched:
        raced.update(sweep.intervals)
    if study.options.tune.diversity:
        raced.update(diversity_set_axes(sweep))
    return [key for key in sweep.axes if key in raced]


def build_condition_races(study: Study) -> list[ConditionRace]:
    """Return a race for each condition, among all its cells. Raise InputError if no race has two candidates."""
    cells = study.sweep.cells
    labels, race_by_condition = number_label_groups(spec_labels(study.sweep, cells.conditions), raced_axes(study))
    races = race_by_condition[cells.condition]
    sizes = np.bincount(races, minlength=len(labels))
    if sizes.max() < 2:
        raise InputError(
            "tune has only one candidate in each condition, so there is nothing to race. Sweep a key of the method, "
            "as in algorithm=raar,drap or algorithm=drap 'relaxation=interval(0,1)' (to race diversity sets, add "
            "tune.diversity=true)."
        )
    parts = np.split(np.argsort(races, kind="stable"), np.cumsum(sizes)[:-1])
    return [ConditionRace(label, Race.from_cells(part)) for label, part in zip(labels, parts, strict=True)]


def race_all(runner: RaceRunner, condition_races: list[ConditionRace]) -> None:
    """Run the races of all conditions, from `tune.first_round` trials up to the study's `trials`."""
    ends = round_ends(runner.tuning.first_round, runner.trials)
    run_races([each.race for each in condition_races], runner.shape, ends, runner.tuning.alpha, runner.measure)


def score_winners(runner: RaceRunner, condition_races: list[ConditionRace], raced: list[str]) -> list[RaceWinner]:
    """Run the fresh trials for the leader of each finished race, and return the winners."""

    def raced_values(cell: int) -> Label:
        return {key: value for key, value in cell_label(runner.sweep, cell).items() if key in raced}

    outcomes = runner.outcomes()
    comparisons = [each.race.comparison(outcomes) for each in condition_races]
    cells = [
        int(each.race.cells[comparison.leaders[0]])
        for each, comparison in zip(condition_races, comparisons, strict=True)
    ]
    fresh = np.zeros(runner.used.shape, bool)
    fresh[cells, runner.trials :] = True
    runner.compute(fresh, is_last=True)
    scores = runner.values()[:, runner.trials :]
    winners = []
    for condition_race, comparison, cell in zip(condition_races, comparisons, cells, strict=True):
        by_rank = np.argsort(comparison.ranks[:, 0])
        unbeaten = condition_race.race.cells[by_rank[: max(1, comparison.may_be_best.sum())]]
        winner = RaceWinner(
            cell=cell,
            condition=condition_race.condition,
            raced_values=raced_values(cell),
            scores=scores[cell],
            rivals=len(condition_race.race.cells) - 1,
            rivals_left=int(condition_race.race.alive[by_rank[1:]].sum()),
            verdict=str(comparison.verdicts[by_rank[0], 0]),
            unbeaten=list(map(raced_values, unbeaten)),
            always_failed=list(map(raced_values, condition_race.race.cells[comparison.always_failed[:, 0]])),
        )
        winners.append(winner)
    return winners
