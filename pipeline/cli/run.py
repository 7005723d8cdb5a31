"""drapsweep run."""

import contextlib
import shlex
from collections.abc import Iterator

from drapsweep.pipeline.cli import DONE, FAILED
from drapsweep.pipeline.config.study import Study, load_study
from drapsweep.pipeline.execution.session import Session, open_session
from drapsweep.pipeline.messages import counted, say
from drapsweep.pipeline.variables import Status


@contextlib.contextmanager
def resumable(study: Study) -> Iterator[Session]:
    """A session that says how to go on if it is interrupted."""
    try:
        with open_session(study) as session:
            yield session
    except KeyboardInterrupt:
        raise KeyboardInterrupt(
            f"What was finished is saved in {study.output}. To resume, run the same command: {study.command}"
        ) from None


def closing_status(study: Study, failed: int) -> int:
    folder = shlex.quote(str(study.output))
    print(f"Results: {study.output / 'results.zarr'}", flush=True)
    say(f"For figures and paired comparisons: drapsweep report {folder}")
    if failed:
        say(f"{counted(failed, 'run')} failed. For the reasons: drapsweep status {folder}")
    return FAILED if failed else DONE


def _print_tables(study: Study) -> None:
    from drapsweep.pipeline.store.dataset import open_dataset  # here, so that the workers start sooner
    from drapsweep.pipeline.summary import describe, formats, tables
    from drapsweep.pipeline.summary.runs import Runs

    sample = Runs(open_dataset(study.output, load=False)).sample("phase_error")
    frame = describe.summary(sample)
    print(formats.terminal(tables.comparison(frame, sample)))
    for name, table in tables.conclusions(frame, sample).items():
        if name != "pairs_at_best" and 0 < len(table.rows) <= tables.DIGEST_ROWS // 3:
            print(formats.terminal(table))


def main(words: list[str]) -> int:
    study = load_study(words)
    with resumable(study) as session:
        if done := session.count(Status.DONE, session.wanted):
            say(f"{counted(done, 'run')} already done in {study.output}.")
        session.compute(session.wanted)
        failed = session.count(Status.FAILED, session.wanted)
    _print_tables(study)
    return closing_status(study, failed)
