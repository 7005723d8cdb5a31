"""The `tune` command, which races a study's candidates or searches its intervals, and writes best.yaml.

A candidate is usually a method: an algorithm with its parameters. Each condition (the optics and the noise) has a race,
which drops candidates as they fall behind. A search also chooses new candidates, from keys that are given as intervals.
With `sample=`, the intervals' points are drawn beforehand, and are raced without a search. Each winner is then scored
on fresh trials: `tune.holdout` more trials, which took no part in choosing it.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from drapsweep.pipeline.adaptive.race_runner import RaceRunner, with_holdout
from drapsweep.pipeline.adaptive.search import IntervalSearch
from drapsweep.pipeline.adaptive.tuner import RaceWinner, build_condition_races, race_all, raced_axes, score_winners
from drapsweep.pipeline.adaptive.winners import best_file_text, winners_frame, winners_table, winning_sweep
from drapsweep.pipeline.analysis import costs, score_checks
from drapsweep.pipeline.analysis.landscape import interval_end_warnings
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.api.result import CommandResult
from drapsweep.pipeline.config.checks.undersampling import undersampling_warnings
from drapsweep.pipeline.config.compose.functions import Components, Functions, group_functions
from drapsweep.pipeline.config.parse.python_arguments import Overrides, to_arguments
from drapsweep.pipeline.config.study import Study, load_study
from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.execution.session import DriverNeeded, Session, open_session
from drapsweep.pipeline.paths import shell_path
from drapsweep.pipeline.report.tables.formats import to_terminal
from drapsweep.pipeline.report.tables.listings import cost_warnings
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.store.dataset import open_dataset
from drapsweep.pipeline.store.files import write_atomically
from drapsweep.pipeline.study.limits import check_size

if TYPE_CHECKING:
    from distributed import Client

_BEST_FILE = "best.yaml"


@dataclass(frozen=True, repr=False, eq=False)
class TuningResult(CommandResult):
    """The result of a race or a search.

    Attributes:
        winners: a row for each condition, with the winner and its scores on the fresh trials. The `verdict` is the
            race's: "best", "tied" or "trade-off", or empty if the runs allow none.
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


def _score_warnings(study: Study) -> list[str]:
    """Return warnings if something other than the candidates' quality may have decided the race.

    The phase error is measured through a Zernike fit, and may reflect the fit's own error. Or the candidates may have
    had unequal costs.
    """
    sample = Sample.from_runs(Runs(open_dataset(study.output, load=False)), study.options.tune.metric)
    frame = sample.to_frame(
        {"n": descriptive.count(sample.values), **score_checks.summary_columns(sample), **costs.summary_columns(sample)}
    )
    warnings = score_checks.fit_warnings(frame, sample)
    if score_checks.is_limited_by_zernike_fit(frame, sample):
        warnings.append("To race on the wavefront error, add tune.metric=wavefront_error.")
    return warnings + cost_warnings(frame, sample)


def _describe_runs_used(runner: RaceRunner, search: IntervalSearch | None) -> str:
    """Return a sentence that compares the runs that were used with the search's limit or with the full grid."""
    used = int(runner.used.sum())
    text = f"Tuning took {used:,} runs, including the fresh trials"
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


def tune_loaded_study(study: Study, client: "Client | None" = None) -> TuningResult:
    """Tune a study that has already been loaded and checked."""
    raced = raced_axes(study)
    search = IntervalSearch(study) if study.sweep.is_searched else None
    races = [] if search else build_condition_races(study)
    initial_sweep = with_holdout(search.sweep if search else study.sweep, study.options.tune)
    check_size(initial_sweep)
    path = study.output / _BEST_FILE
    with open_session(replace(study, sweep=initial_sweep), client) as session:
        session.results.provenance.raced_axes = raced
        session.results.provenance.raced_trials = study.sweep.trials
        runner = RaceRunner(session, search.max_runs if search else None)
        if search:
            races = search.run(runner)
            study = replace(study, sweep=search.sweep)
        else:
            race_all(runner, races)
        winners = score_winners(runner, races, raced)
        if all(np.isnan(each.scores).all() for each in winners):
            raise StudyError(
                "Every run of the fresh trials failed, so no candidate is the best. To see the reasons: "
                f"drapsweep status {shell_path(study.output)}"
            )
        write_atomically(path, best_file_text(study, winners).encode(errors="replace"))
        session.results.invocation.race_finished = True
        session.results.save_provenance()
    axes = [key for key in study.sweep.axes if key not in raced] + raced
    frame = winners_frame(winners, axes, study.options.tune.metric)
    table = winners_table(study, frame, axes, _describe_runs_used(runner, search))
    table = replace(
        table, warnings=(*_undersampling_and_end_warnings(study, session, winners), *_score_warnings(study))
    )
    return TuningResult(
        f"{to_terminal(table)}\nBest: {path}", frame, path, int(runner.used.sum()), session.results.invocation.failed
    )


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

        return TuningResult(detach("tune", study), pd.DataFrame(), study.output / _BEST_FILE, 0, 0, is_detached=True)
