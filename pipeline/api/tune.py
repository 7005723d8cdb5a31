"""Racing a study's candidates, or searching its intervals."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from drapsweep.pipeline.adaptive.runner import RaceRunner, with_holdout
from drapsweep.pipeline.adaptive.search import Search
from drapsweep.pipeline.adaptive.tuner import Winner, listed_fields, race_all, raced_axes, winners_of
from drapsweep.pipeline.adaptive.winners import best_file, winners_frame, winners_table, winning_sweep
from drapsweep.pipeline.analysis import costs, scores
from drapsweep.pipeline.analysis.landscape import at_an_end
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.api.printed import Printed
from drapsweep.pipeline.config.checks.undersampling import undersampled
from drapsweep.pipeline.config.compose.functions import Functions, by_group
from drapsweep.pipeline.config.parse.mappings import Overrides, words_of
from drapsweep.pipeline.config.study import Study, load_study
from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.execution.session import DriverNeeded, Session, open_session
from drapsweep.pipeline.paths import shell_path
from drapsweep.pipeline.report.tables.formats import terminal
from drapsweep.pipeline.report.tables.listings import cost_warnings
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.store.dataset import open_dataset
from drapsweep.pipeline.store.files import write_atomically
from drapsweep.pipeline.study.limits import check_size

if TYPE_CHECKING:
    from distributed import Client

_BEST = "best.yaml"


@dataclass(frozen=True, repr=False, eq=False)
class Tuned(Printed):
    """What a race or a search has found.

    Attributes:
        winners: a row for each condition: the winner, its `verdict`, and its scores on the fresh trials.
        best_file: best.yaml, a study file for the winners.
        runs: how many it needed, the fresh ones included.
        failed: how many of those failed.
        is_detached: whether it has only been submitted, so that there are no winners yet.
    """

    winners: pd.DataFrame
    best_file: Path
    runs: int
    failed: int
    is_detached: bool = False


def _score_warnings(study: Study) -> list[str]:
    """Return warnings where the fit or an unequal cost, and not the candidates, may have decided the race."""
    sample = Sample.of(Runs(open_dataset(study.output, load=False)), study.options.tune.metric)
    frame = sample.frame({"n": descriptive.count(sample.values), **scores.columns(sample), **costs.columns(sample)})
    warnings = scores.fit_warnings(frame, sample)
    if scores.fit_sets_the_score(frame, sample):
        warnings.append("To race on it: tune.metric=wavefront_error.")
    return warnings + cost_warnings(frame, sample)


def _spent(runner: RaceRunner, search: Search | None) -> str:
    used = int(runner.used.sum())
    text = f"It took {used:,} runs, the fresh ones included"
    if search:
        return f"{text}, of at most {search.most_runs:,}."
    full_grid = len(runner.sweep.cells) * runner.trials
    return f"{text}: {used / full_grid:.0%} of the full grid's {full_grid:,}."


def _sampling_warnings(study: Study, session: Session, winners: list[Winner]) -> list[str]:
    """Of intervals, only the winners matter."""
    if not study.sweep.intervals:
        return session.undersampled
    at_ends = at_an_end(study.sweep, [each.choice for each in winners])
    return at_ends + undersampled(winning_sweep(study, winners), study.attachments)


def tune_loaded(study: Study, client: "Client | None" = None) -> Tuned:
    raced = raced_axes(study)
    search = Search(study) if study.sweep.is_searched else None
    fields = [] if search else listed_fields(study)
    opening = with_holdout(search.sweep if search else study.sweep, study.options.tune)
    check_size(opening)
    path = study.output / _BEST
    with open_session(replace(study, sweep=opening), client) as session:
        session.results.provenance.raced_axes = raced
        session.results.provenance.raced_trials = study.sweep.trials
        runner = RaceRunner(session, search.most_runs if search else None)
        if search:
            fields = search.run(runner)
            study = replace(study, sweep=search.sweep)
        else:
            race_all(runner, fields)
        winners = winners_of(runner, fields, raced)
        if all(np.isnan(each.scores).all() for each in winners):
            raise StudyError(
                "Every fresh run failed, so nothing is the best. For the reasons: "
                f"drapsweep status {shell_path(study.output)}"
            )
        write_atomically(path, best_file(study, winners).encode(errors="replace"))
        session.results.invocation.race_finished = True
        session.results.save_provenance()
    axes = [key for key in study.sweep.axes if key not in raced] + raced
    frame = winners_frame(winners, axes, study.options.tune.metric)
    table = winners_table(study, frame, axes, _spent(runner, search))
    table = replace(table, warnings=(*_sampling_warnings(study, session, winners), *_score_warnings(study)))
    return Tuned(
        f"{terminal(table)}\nBest: {path}", frame, path, int(runner.used.sum()), session.results.invocation.failed
    )


def tune_study(
    overrides: Overrides = (),
    client: "Client | None" = None,
    *,
    algorithms: Functions = None,
    metrics: Functions = None,
) -> Tuned:
    """Race the methods of a study in each condition, and write best.yaml, as `drapsweep tune` does.

    Keys that are given as intervals are searched, with at most `tune.runs` runs in a condition. The errors are those
    of `run_study`.

    Args:
        overrides: as for `run_study`. The `tune.*` keys set up the race.
        client: as for `run_study`.
        algorithms: as for `run_study`.
        metrics: as for `run_study`.
    """
    study = load_study(words_of(overrides), "tune", by_group(algorithms, metrics))
    try:
        return tune_loaded(study, client)
    except DriverNeeded:
        from drapsweep.pipeline.cluster.relay import detach

        return Tuned(detach("tune", study), pd.DataFrame(), study.output / _BEST, 0, 0, is_detached=True)
