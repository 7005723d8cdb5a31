"""The `tune` command, which races a study's candidates or searches its intervals, and writes best.yaml.

A candidate is usually a method: an algorithm with its parameters. Each condition (the optics and the noise) has a race,
which drops candidates as they fall behind. A search also chooses new candidates, from keys that are given as intervals.
With `sample=`, the intervals' points are drawn beforehand, and are raced without a search. Each winner is then scored
on fresh trials: `tune.holdout` more trials, which took no part in choosing it. With `tune.separately`, each algorithm
has a race of its own, and the fresh trials compare the algorithms' winners.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from drapsweep.pipeline.adaptive.objective import Objective
from drapsweep.pipeline.adaptive.race_runner import RaceRunner, with_holdout
from drapsweep.pipeline.adaptive.search import IntervalSearch
from drapsweep.pipeline.adaptive.tuner import (
    RaceWinner,
    build_condition_races,
    candidate_axes,
    race_all,
    raced_axes,
    score_winners,
)
from drapsweep.pipeline.adaptive.tuning_warnings import describe_unreached, score_warnings, winner_warnings
from drapsweep.pipeline.adaptive.winners import best_file_text, winners_frame, winning_sweep
from drapsweep.pipeline.adaptive.winners_table import format_algorithm_verdicts, winners_table
from drapsweep.pipeline.analysis.arrangement import cell_label
from drapsweep.pipeline.analysis.display_names import format_label, showing_units
from drapsweep.pipeline.analysis.landscape import interval_end_warnings
from drapsweep.pipeline.api.result import CommandResult
from drapsweep.pipeline.config.checks.undersampling import undersampling_warnings
from drapsweep.pipeline.config.compose.functions import Components, Functions, group_functions
from drapsweep.pipeline.config.parse.arguments import BEST_FILE
from drapsweep.pipeline.config.parse.python_arguments import Overrides, to_arguments
from drapsweep.pipeline.config.study import Study, load_study
from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.execution.session import DriverNeeded, Session, open_session
from drapsweep.pipeline.paths import shell_path
from drapsweep.pipeline.report.tables.formats import to_terminal
from drapsweep.pipeline.store.files import write_atomically
from drapsweep.pipeline.study.limits import check_size
from drapsweep.pipeline.study.units import RADIANS

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True, repr=False, eq=False)
class TuningResult(CommandResult):
    """The result of a race or a search.

    Attributes:
        winners: a row for each condition, with the winner and its scores on the fresh trials. The `verdict` is the
            race's: "best", "tied" or "trade-off", or empty if the runs allow none. With `tune.separately`, there is a
            row for each condition and algorithm, with the `runs` that it used of its `runs_allowed`. The `verdict` then
            compares the algorithms on the fresh trials, and is also empty for a beaten one. With
            `tune.metric=cost_to_threshold`, `reached` is the share of the fresh runs that reached the `threshold`, and
            `mean` and `mcse` are NaN unless all did.
        best_file: the path of best.yaml, which is a study file for the winners.
        runs: the number of runs that were needed, including those of the fresh trials.
        failed: the number of those runs that failed.
        is_detached: whether the study has only been submitted to a queue, so that there are no winners yet.
    """

    winners: pd.DataFrame
    best_file: Path
    runs: int
    failed: int
    is_detached: bool = False


def _describe_runs_used(runner: RaceRunner, search: IntervalSearch | None) -> str:
    """Return a sentence that compares the runs that were used with the search's limit or with the full grid."""
    used = int(runner.used.sum())
    text = f"Tuning took {used:,} runs, including the fresh trials"
    if runner.tuning.separately:
        return f"{text}. In each condition, every algorithm was allowed the same number, which tune.runs sets."
    if search:
        return f"{text}. The limit was {search.max_runs:,} runs."
    full_grid = len(runner.sweep.cells) * runner.trials
    return f"{text}. That is {used / full_grid:.0%} of the full grid's {full_grid:,} runs."


def _undersampling_and_end_warnings(study: Study, session: Session, winners: list[RaceWinner]) -> list[str]:
    """Return warnings of a grid or camera that is too coarse for the optics, and of winners at an interval's end.

    In a study with intervals, only the winners' optics are checked, and not those of every point that was tried.
    """
    if not study.sweep.intervals:
        return session.undersampling_warnings
    at_ends = interval_end_warnings(study.sweep, [each.raced_values for each in winners])
    return at_ends + undersampling_warnings(winning_sweep(study, winners), study.attachments)


def _record_result(session: Session, runner: RaceRunner, winners: list[RaceWinner]) -> None:
    """Save that the tuning has finished, with what a report needs to know of it."""
    invocation = session.results.invocation
    invocation.race_finished = True
    invocation.tuned_on = runner.objective.name
    # A report must not present an arbitrary candidate as an algorithm at its best.
    if not any(each.is_arbitrary for each in winners):
        stored = session.results.sweep
        cells = runner.sweep.cells.indices_in(stored.cells)
        invocation.winners = [format_label(cell_label(stored, cells[each.cell])) for each in winners]
        invocation.fresh_trials = runner.tuning.holdout
    session.results.save_provenance()


def _check_for_a_winner(study: Study, runner: RaceRunner, winners: list[RaceWinner]) -> None:
    """Raise StudyError if every fresh run failed, or if no run reached the threshold."""
    status = f"drapsweep status {shell_path(study.output)}"
    if runner.objective.is_cost and np.isnan(runner.values()).all():
        raise StudyError(f"Every run failed, so no candidate is the best. To see the reasons: {status}")
    if not any(each.exists for each in winners):
        (study.output / BEST_FILE).unlink(missing_ok=True)  # it would name the winner of an earlier command
        raise StudyError(describe_unreached(runner, winners))
    if all(np.isnan(each.scores).all() for each in winners):
        raise StudyError(
            f"Every run of the fresh trials failed, so no candidate is the best. To see the reasons: {status}"
        )


def tune_loaded_study(study: Study, client: "Client | None" = None) -> TuningResult:
    """Tune a study that has already been loaded and checked."""
    with showing_units(study.sweep, RADIANS):
        return _tune(study, client)


def _tune(study: Study, client: "Client | None") -> TuningResult:
    tuning = study.options.tune
    raced = raced_axes(study)
    search = IntervalSearch(study) if study.sweep.is_searched else None
    races = [] if search else build_condition_races(study)
    initial_sweep = with_holdout(search.sweep if search else study.sweep, tuning.holdout)
    check_size(initial_sweep)
    path = study.output / BEST_FILE
    with open_session(replace(study, sweep=initial_sweep), client) as session:
        session.results.provenance.record_race(raced, study.sweep.trials, separately=tuning.separately)
        runner = RaceRunner(session, Objective.from_study(study), tuning.holdout, search.max_runs if search else None)
        if search:
            races = search.run(runner)
            study = replace(study, sweep=search.sweep)
        else:
            race_all(runner, races)
        winners = score_winners(runner, races, candidate_axes(study))
        _check_for_a_winner(study, runner, winners)
        write_atomically(path, best_file_text(study, winners).encode(errors="replace"))
        _record_result(session, runner, winners)
        doubts = winner_warnings(runner, winners)
    axes = [key for key in study.sweep.axes if key not in raced] + raced
    frame = winners_frame(study, winners, axes)
    table = winners_table(study, winners, frame, axes, _describe_runs_used(runner, search))
    doubts += score_warnings(study, runner.objective)
    text = to_terminal(replace(table, warnings=(*_undersampling_and_end_warnings(study, session, winners), *doubts)))
    if tuning.separately:
        text += format_algorithm_verdicts(winners, is_in_doubt=bool(doubts))
    return TuningResult(f"{text}\nBest: {path}", frame, path, int(runner.used.sum()), session.results.invocation.failed)


def tune_study(
    overrides: Overrides = (),
    client: "Client | None" = None,
    *,
    algorithms: Functions = None,
    metrics: Functions = None,
    components: Components = None,
) -> TuningResult:
    """Race the methods of a study in each condition and write best.yaml, as `drapsweep tune` does.

    Keys that are given as intervals are searched, with at most `tune.runs` runs in each condition. With
    `tune.separately=true`, each algorithm is tuned with that many, and the winners are compared on fresh trials. With
    `cluster.detach=true`, the call may only submit a driver job, and its result then has no winners. The exceptions
    are those of `run_study`.

    Args:
        overrides: the study, as for `run_study`. The `tune.*` keys set up the race.
        client: a Dask client, as for `run_study`.
        algorithms: your own algorithms, as for `run_study`.
        metrics: your own metrics, as for `run_study`.
        components: your own functions for other groups, as for `run_study`.
    """
    study = load_study(to_arguments(overrides), "tune", group_functions(algorithms, metrics, components))
    try:
        return tune_loaded_study(study, client)
    except DriverNeeded:  # cluster.detach=true: the store is ready, and a job in the queue must do the work
        from drapsweep.pipeline.cluster.driver_chain import detach

        return TuningResult(detach("tune", study), pd.DataFrame(), study.output / BEST_FILE, 0, 0, is_detached=True)
