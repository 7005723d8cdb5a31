"""The `run` command, which runs or resumes a study."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

from drapsweep.pipeline.config.compose.functions import Components, Functions, group_functions
from drapsweep.pipeline.config.parse.python_arguments import Overrides, to_arguments
from drapsweep.pipeline.config.study import Study, load_study
from drapsweep.pipeline.execution.session import DriverNeeded, Session, open_session
from drapsweep.pipeline.messages import format_count
from drapsweep.pipeline.study.variables import Status

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

log = logging.getLogger(__name__)


def _log_stored_runs(session: Session) -> None:
    """Log how many runs are already done or need missing values, and warn of stored runs that `exclude` matches."""
    output = session.study.output
    wanted = session.wanted & ~session.buffer.unsolved  # runs that have only the bound count as new work
    if done := session.count(Status.DONE, wanted):
        log.info(f"{format_count(done, 'run')} already done in {output}.")
    if to_fill := int(((session.buffer.missing_values & wanted) | session.runs_to_fill).sum()):
        verb = "Solving" if session.study.sweep.solves else "Simulating"
        log.info(f"{verb} {format_count(to_fill, 'finished run')}, only to compute the variables that are missing.")
    if session.study.options.fill_only:
        return
    stored = session.results.sweep
    excluded = stored.excluded_by(session.study.sweep.excluded)[stored.layout.first_position, None] & ~session.wanted
    if kept := session.count(Status.DONE, excluded):
        log.warning(
            f"exclude matches {format_count(kept, 'run')} that {output} already holds. Finished runs are never dropped."
        )


def run_loaded_study(study: Study, client: "Client | None" = None) -> Path:
    """Run a study that has already been loaded and checked, and return its folder."""
    with open_session(study, client) as session:
        _log_stored_runs(session)
        if study.options.stop.is_on and not study.options.fill_only:
            # Imported late, because it loads the statistics.
            from drapsweep.pipeline.adaptive.stopping import run_until_stopped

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
    components: Components = None,
) -> "xr.Dataset":
    """Run or resume a study, as `drapsweep run` does, and return everything in its store as a dataset.

    With `cluster.detach=true`, it returns as soon as the driver job is submitted, and the runs are still pending.

    Args:
        overrides: the command's arguments, as a list or as one line; or a mapping shaped like a study file. In a
            mapping, `config_dir` stands for `--config-dir`, and arrays and ranges can be used as lists.
        client: a Dask client, which is used in place of `cluster` and left open.
        load: whether to read the results into memory now, so that they do not change if the study is continued later.
        algorithms: your own algorithms, as a mapping from names to functions or classes. `algorithm=` can choose them
            by name. If you do not give `algorithm=`, they are added to the study's algorithms. The store keeps their
            source only for an archive, so pass them to every call that solves.
        metrics: your own metrics, as a mapping from names to functions. Each one is stored for every run.
        components: your own functions for any config group, by group and then by name, as in
            `{"start": {"learned": learned}}`. They are chosen by name, or else added to the group, as `algorithms` are.

    Raises:
        InputError: for bad input, before any work starts.
        StudyError: if the study had to stop. The finished runs are saved. A run that fails raises nothing, and shows
            only in `status`.
    """
    study = load_study(to_arguments(overrides), "run", group_functions(algorithms, metrics, components))
    receipt = None
    try:
        run_loaded_study(study, client)
    except DriverNeeded:  # cluster.detach=true: the store is ready, and a job in the queue must do the work
        from drapsweep.pipeline.cluster.driver_chain import detach

        receipt = detach("run", study)
    from drapsweep.pipeline.store.dataset import open_dataset  # imported late, so that the workers start sooner

    dataset = open_dataset(study.output, load=load)
    if study.options.report_metric:  # the store may have kept another metric as its default
        dataset.attrs["metric"] = study.options.report_metric
    if receipt:
        dataset.encoding["detached"] = receipt  # the message on the submitted job, for the command line to print
    return dataset
