"""The races of the `tune` command: one for each condition, and each race's winner with its scores on fresh trials.

The *candidates* of a race are the methods that compete under one condition (the optics and the noise), and the *raced*
keys are the keys in which they differ. *Fresh* trials took no part in the race, so the winner's scores on them are
unbiased.

With `tune.separately`, each algorithm has a race of its own in each condition, and its name is part of the condition's
label. The winners of one condition are then compared on the fresh trials.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from drapsweep.pipeline.adaptive.objective import Objective
from drapsweep.pipeline.adaptive.race import Race, round_ends, run_races
from drapsweep.pipeline.adaptive.race_runner import RaceRunner
from drapsweep.pipeline.analysis.arrangement import Label, cell_label, group_labels, number_label_groups, spec_labels
from drapsweep.pipeline.analysis.display_names import format_candidate_ranges
from drapsweep.pipeline.analysis.diversity_sets import diversity_set_axes
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.stats.comparison import Comparison
from drapsweep.solver.arrays import Array, RealArray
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
    scores: RealArray  # the objective on the fresh trials; NaN where a run failed, and +∞ if it missed the threshold
    candidates: Array  # the cells of all the race's candidates
    rivals_left: int  # the number of rivals that were never dropped
    # "best", "tied", "trade-off" or "". It is the race's verdict, unless `compare_winners` has replaced it.
    verdict: str
    unbeaten: list[Label]  # the raced values of each candidate that may be the best, with the winner's first
    always_failed: list[Label]  # the raced values of each candidate that failed in every run
    runs: int  # the number of runs that the race used, with the fresh trials
    runs_allowed: float  # the most that it could have used
    exists: bool  # False if no run of the race reached the threshold, so that `cell` must not be named as a winner
    is_arbitrary: bool  # whether every run that could have chosen it failed, or missed the threshold
    is_beaten: bool = False  # whether another algorithm's winner beats it on the fresh trials

    @property
    def range_of_best(self) -> str:
        """The range of each raced key among the unbeaten candidates, as text. It is empty if no rival is unbeaten."""
        if len(self.unbeaten) < 2:
            return ""
        return format_candidate_ranges(self.unbeaten, self.always_failed)


def raced_axes(study: Study) -> list[str]:
    """Return the swept keys in which the candidates of one condition differ.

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


def candidate_axes(study: Study) -> list[str]:
    """Return the `raced_axes` in which the candidates of one race differ."""
    return [key for key in raced_axes(study) if key != "algorithm" or not study.options.tune.separately]


def _max_runs_for_each_algorithm(study: Study, candidates: int) -> int:
    """Return the most runs that an algorithm's race may take, without the fresh trials.

    `candidates` is the most that any algorithm has. By default the runs are enough for all of those on every trial.
    Raise InputError if `tune.runs` would leave some candidate untried.
    """
    tuning = study.options.tune
    if tuning.runs is None:
        return candidates * study.sweep.trials
    first_round = min(tuning.first_round, study.sweep.trials)
    check_first_round(tuning.runs, candidates, first_round, tuning.holdout)
    return tuning.runs - tuning.holdout


def check_first_round(runs: int, candidates: int, first_round: int, holdout: int, advice: str = "") -> None:
    """Raise InputError if `runs` are too few for the first round and the fresh trials."""
    needed = candidates * first_round + holdout
    if runs < needed:
        raise InputError(
            f"tune.runs={runs} is too few for one round. Running {candidates} candidates on {first_round} trials "
            f"(tune.first_round), and the winner on {holdout} fresh trials (tune.holdout), takes {needed} runs. "
            f"Give tune.runs={needed} at least.{advice}"
        )


def build_condition_races(study: Study) -> list[ConditionRace]:
    """Return the races among the study's cells. Raise InputError if no race has two candidates."""
    sweep = study.sweep
    cells = sweep.cells
    separately = study.options.tune.separately
    labels, race_by_condition = number_label_groups(spec_labels(sweep, cells.conditions), raced_axes(study))
    races = race_by_condition[cells.condition]
    if separately:
        algorithms = [cells.methods[each].algorithm.name for each in cells.method]
        by_cell = [labels[race] | {"algorithm": name} for race, name in zip(races, algorithms, strict=True)]
        labels, races = number_label_groups(by_cell, ())
    sizes = np.bincount(races, minlength=len(labels))
    if sizes.max() < 2 and separately:
        raise InputError(
            "tune.separately=true has nothing to tune, because each algorithm has only one candidate in each "
            "condition. Sweep a parameter, as in relaxation=0.3,0.6,0.9, or compare the algorithms with drapsweep run."
        )
    if sizes.max() < 2:
        raise InputError(
            "tune has only one candidate in each condition, so there is nothing to race. Sweep a key of the method, "
            "as in algorithm=raar,drap or algorithm=drap 'relaxation=interval(0,1)' (to race diversity sets, add "
            "tune.diversity=true)."
        )
    max_runs = _max_runs_for_each_algorithm(study, int(sizes.max())) if separately else math.inf
    censored = Objective.from_study(study).is_cost
    parts = np.split(np.argsort(races, kind="stable"), np.cumsum(sizes)[:-1])
    return [
        ConditionRace(label, Race.from_cells(part, max_runs, censored=censored))
        for label, part in zip(labels, parts, strict=True)
    ]


def race_all(runner: RaceRunner, condition_races: list[ConditionRace]) -> None:
    """Run the races of all conditions, from `tune.first_round` trials up to the study's `trials`."""
    ends = round_ends(runner.tuning.first_round, runner.trials)
    run_races([each.race for each in condition_races], runner.shape, ends, runner.tuning.alpha, runner.measure)


def group_by_condition(winners: list[RaceWinner]) -> list[tuple[Label, list[RaceWinner]]]:
    """Return each condition's label with its winners, of which `tune.separately` gives one for each algorithm."""
    groups = group_labels([each.condition for each in winners], ["algorithm"])
    return [(condition, [winners[index] for index in members]) for condition, members in groups]


def compare_winners(winners: list[RaceWinner], outcomes: RealArray, *, censored: bool = False) -> list[RaceWinner]:
    """Return the winners by condition, each with its verdict against the other algorithms' winners there.

    `outcomes` are cells × fresh trials. No result decided their number, so the tests are those of a fixed study.
    """
    judged = []
    for _, rivals in group_by_condition(winners):
        comparison = Comparison(outcomes[[each.cell for each in rivals], None], censored=censored)
        verdicts = comparison.verdicts[:, 0]
        is_beaten = ~comparison.unbeaten[:, 0] & (verdicts != "").any()
        judged += [
            replace(each, verdict=str(verdict), is_beaten=bool(beaten))
            for each, verdict, beaten in zip(rivals, verdicts, is_beaten, strict=True)
        ]
    return judged


def score_winners(runner: RaceRunner, condition_races: list[ConditionRace], raced: list[str]) -> list[RaceWinner]:
    """Run the fresh trials for the leader of each finished race, and return the winners."""

    def raced_values(cell: int) -> Label:
        return {key: value for key, value in cell_label(runner.sweep, cell).items() if key in raced}

    is_cost = runner.objective.is_cost
    outcomes = runner.outcomes()
    comparisons = [each.race.comparison(outcomes) for each in condition_races]
    cells = [
        int(each.race.cells[comparison.leaders[0]])
        for each, comparison in zip(condition_races, comparisons, strict=True)
    ]
    is_arbitrary = np.array([each.trial_counts.any() and not each.may_be_best.any() for each in comparisons])
    fresh = np.zeros(runner.used.shape, bool)
    fresh[cells, runner.trials :] = True
    if is_cost and not runner.tuning.separately:  # there is no winner to score, and no rival that needs its runs
        fresh[np.array(cells)[is_arbitrary]] = False
    runner.compute(fresh, is_last=True)
    values = runner.values()
    winners = []
    for index, (condition_race, comparison, cell) in enumerate(zip(condition_races, comparisons, cells, strict=True)):
        race = condition_race.race
        by_rank = np.argsort(comparison.ranks[:, 0])
        unbeaten = race.cells[by_rank[: max(1, comparison.may_be_best.sum())]]
        exists = not is_cost or bool(np.isfinite(values[race.cells]).any())
        winner = RaceWinner(
            cell=cell,
            condition=condition_race.condition,
            raced_values=raced_values(cell) if exists else {},
            scores=values[cell, runner.trials :][fresh[cell, runner.trials :]],
            candidates=race.cells,
            rivals_left=int(race.alive[by_rank[1:]].sum()),
            verdict=str(comparison.verdicts[by_rank[0], 0]),
            unbeaten=list(map(raced_values, unbeaten)),
            # With a cost, such a candidate may only have been too slow.
            always_failed=[] if is_cost else list(map(raced_values, race.cells[comparison.always_failed[:, 0]])),
            runs=int(runner.used[race.cells].sum()),
            runs_allowed=race.max_runs + runner.tuning.holdout,
            exists=exists,
            is_arbitrary=bool(is_arbitrary[index]),
        )
        winners.append(winner)
    if runner.tuning.separately:
        return compare_winners(winners, runner.all_outcomes()[:, runner.trials :], censored=is_cost)
    return winners
