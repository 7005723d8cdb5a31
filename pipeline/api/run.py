"""Running a study."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

from drapsweep.pipeline.config.compose.functions import Functions, by_group
from drapsweep.pipeline.config.parse.mappings import Overrides, words_of
from drapsweep.pipeline.config.study import Study, load_study
from drapsweep.pipeline.execution.session import DriverNeeded, Session, open_session
from drapsweep.pipeline.messages import counted
from drapsweep.pipeline.study.variables import Status

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

log = logging.getLogger(__name__)


def _say_what_is_there(session: Session) -> None:
    output = session.study.output
    wanted = session.wanted & ~session.buffer.unsolved  # runs that have only the bound count as new work
    if done := session.count(Status.DONE, wanted):
        log.info(f"{counted(done, 'run')} already done in {output}.")
    if lacking := int(((session.buffer.lacking & wanted) | session.runs_to_fill).sum()):
        verb = "Solving" if session.study.sweep.solves else "Simulating"
        log.info(f"{verb} {counted(lacking, 'finished run')}, only to compute the variables that are missing.")
    if session.study.options.fill_only:
        return
    stored = session.results.sweep
    excluded = stored.matching(session.study.sweep.excluded)[stored.layout.first, None] & ~session.wanted
    if kept := session.count(Status.DONE, excluded):
        log.warning(f"exclude matches {counted(kept, 'run')} that {output} already holds, and nothing done is dropped.")


def run_loaded(study: Study, client: "Client | None" = None) -> Path:
    """Returns the study's folder."""
    with open_session(study, client) as session:
        _say_what_is_there(session)
        if study.options.stop.is_on and not study.options.fill_only:
            from drapsweep.pipeline.adaptive.stopping import run_until_stopped  # which loads the statistics

            run_until_stopped(session)
        else:
            session.compute(session.wanted)
    return study.output


def run_study(
    overrides: Overrides = (),
    client: "Client | None" = None,
    *,
    load: bool = True,
    algorithms: Functions = None,
    metrics: Functions = None,
) -> "xr.Dataset":
    """Run or resume a study, as `drapsweep run` does, and return all that its store holds.

    With `cluster.detach=true` it returns once the driver is submitted, with the runs still pending.

    Args:
        overrides: the command's words, as a list or one line; or a mapping shaped like a study file, in which
            `config_dir` stands for `--config-dir`, and arrays and ranges serve as lists.
        client: a Dask client, which is used in place of `cluster` and left open.
        load: whether to read the results now, so that they stay as they are when the study goes on.
        algorithms: your own, as functions or classes by name, for `algorithm=` to choose. Unless you give that key,
            they join the study's. The store does not keep them, so give them to every call that solves.
        metrics: your own, as functions by name. Each is stored for every run.

    Raises:
        InputError: for bad input, before any work starts.
        StudyError: if the study had to stop, with what was finished saved. A failed run only shows in `status`.
    """
    study = load_study(words_of(overrides), "run", by_group(algorithms, metrics))
    receipt = None
    try:
        run_loaded(study, client)
    except DriverNeeded:
        from drapsweep.pipeline.cluster.relay import detach

        receipt = detach("run", study)
    from drapsweep.pipeline.store.dataset import open_dataset  # only now, so that the workers start sooner

    dataset = open_dataset(study.output, load=load)
    if study.options.report_metric:  # which the store may not remember
        dataset.attrs["metric"] = study.options.report_metric
    if receipt:
        dataset.encoding["detached"] = receipt
    return dataset
