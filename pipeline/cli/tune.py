"""drapsweep tune."""

import numpy as np

from drapsweep.pipeline.cli.run import closing_status, resumable
from drapsweep.pipeline.config.study import Study, load_study
from drapsweep.pipeline.execution.errors import StudyError
from drapsweep.pipeline.store.files import write_atomically
from drapsweep.pipeline.summary import statistics
from drapsweep.pipeline.summary.digits import plus_minus
from drapsweep.pipeline.summary.formats import Table, terminal
from drapsweep.pipeline.summary.names import metric_name, value_name
from drapsweep.pipeline.summary.tables import DIGEST_ROWS
from drapsweep.pipeline.tuning.best_file import best_file
from drapsweep.pipeline.tuning.tuner import Tuner, Winner, raced_axes, with_holdout


def _table(study: Study, winners: list[Winner], used: int, full_grid: int) -> Table:
    raced = raced_axes(study)
    axes = [key for key in study.sweep.axes if key not in raced] + raced
    rows = [
        [
            *(value_name((each.condition | each.choice).get(key, np.nan)) for key in axes),
            plus_minus(float(statistics.mean(each.scores)), float(statistics.standard_error(each.scores))),
            str(np.isnan(each.scores).sum()),
            f"{each.undecided} of {each.candidates - 1}",
        ]
        for each in winners[:DIGEST_ROWS]
    ]
    title = f"The best, with its {metric_name(study.tuning.metric)} on {study.tuning.holdout} fresh trials"
    note = f"It took {used:,} runs, the fresh ones included: {used / full_grid:.0%} of the full grid's {full_grid:,}."
    if len(winners) > DIGEST_ROWS:
        note += f" These are {DIGEST_ROWS} of {len(winners):,} conditions."
    return Table(title, [*axes, "mean ± MCSE", "failed", "rivals left"], rows, len(axes), note)


def main(words: list[str]) -> int:
    study = load_study(words, "tune")
    with resumable(with_holdout(study)) as session:
        tuner = Tuner(session)
        winners = tuner.winners()
        if all(np.isnan(each.scores).all() for each in winners):
            raise StudyError(
                f"Every fresh run failed, so nothing is the best. For the reasons: drapsweep status {study.output}"
            )
        write_atomically(study.output / "best.yaml", best_file(study, winners).encode(errors="replace"))
        session.note(race_finished=True)
    print(terminal(_table(study, winners, int(tuner.used.sum()), tuner.full_grid)))
    print(f"Best: {study.output / 'best.yaml'}")
    return closing_status(study, tuner.failed)
