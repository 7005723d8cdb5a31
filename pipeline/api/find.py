"""The `find` command, which finds the value of a key at which a requirement is just met, and writes limit.csv."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from drapsweep.pipeline.adaptive.finder import LimitFinder
from drapsweep.pipeline.analysis.display_names import showing_units
from drapsweep.pipeline.api.result import CommandResult
from drapsweep.pipeline.config.compose.functions import Components, Functions, group_functions
from drapsweep.pipeline.config.parse.arguments import LIMIT_FILE
from drapsweep.pipeline.config.parse.python_arguments import Overrides, to_arguments
from drapsweep.pipeline.config.study import Study, load_study
from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.execution.session import DriverNeeded, open_session
from drapsweep.pipeline.paths import shell_path
from drapsweep.pipeline.report.tables import formats
from drapsweep.pipeline.report.tables.limits import describe_limits, limits_table
from drapsweep.pipeline.store.files import write_atomically
from drapsweep.pipeline.study.units import RADIANS

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True, repr=False, eq=False)
class LimitResult(CommandResult):
    """The limits at which a requirement is just met.

    Attributes:
        limits: a row for each method and condition, with the key's `value` and its 95% interval from `low` to `high`.
            The `outcome` is "found", "met everywhere", "met nowhere", "not monotonic" or "undecided", and `value` is
            NaN unless it is "found". `met` says whether the requirement is met "above" or "below" the value.
        limit_file: the path of limit.csv, which has those rows.
        runs: the number of runs that were needed.
        failed: the number of those runs that failed.
        is_detached: whether the study has only been submitted to a queue, so that there are no limits yet.
    """

    limits: pd.DataFrame
    limit_file: Path
    runs: int
    failed: int
    is_detached: bool = False


def find_in_loaded_study(study: Study, client: "Client | None" = None) -> LimitResult:
    """Find the limits of a study that has already been loaded and checked."""
    finder = LimitFinder(study)
    path = study.output / LIMIT_FILE
    with open_session(replace(study, sweep=finder.sweep), client) as session:
        path.unlink(missing_ok=True)  # If this command is stopped, the file must not pass for its answer.
        limits = finder.run(session)
        frame = limits.to_frame()
        runs, failed = int(frame["runs"].sum()), int(frame["failed"].sum())
        if failed == runs:
            raise StudyError(
                f"Every run failed, so there is no limit. To see the reasons: drapsweep status "
                f"{shell_path(study.output)}"
            )
        write_atomically(path, formats.to_csv(frame).encode(errors="replace"))
        session.results.invocation.limits = limits.to_json()
        session.results.invocation.race_finished = True
        session.results.save_provenance()
    with showing_units(study.sweep, RADIANS):
        text = formats.to_terminal(replace(limits_table(limits), warnings=tuple(session.undersampling_warnings)))
        text += formats.format_terminal_list("Conclusion", describe_limits(limits))
    return LimitResult(f"{text}\nLimits: {path}", frame, path, runs, failed)


def find_limit(
    overrides: Overrides = (),
    client: "Client | None" = None,
    *,
    algorithms: Functions = None,
    metrics: Functions = None,
    components: Components = None,
) -> LimitResult:
    """Find the value of a key at which a share of the runs meets a threshold, as `drapsweep find` does.

    Give the key as an interval, as in `"noise=camera noise.photons=interval(1e3,1e8) threshold=10nm success=0.95"`.
    Each method gets a limit of its own in each condition, for at most `find.runs` runs. With `cluster.detach=true`, the
    call may only submit a driver job. The exceptions are those of `run_study`.

    Args:
        overrides: the study, as for `run_study`.
        client: a Dask client, as for `run_study`.
        algorithms: your own algorithms, as for `run_study`.
        metrics: your own metrics, as for `run_study`.
        components: your own functions for other groups, as for `run_study`.
    """
    study = load_study(to_arguments(overrides), "find", group_functions(algorithms, metrics, components))
    try:
        return find_in_loaded_study(study, client)
    except DriverNeeded:  # cluster.detach=true: the store is ready, and a job in the queue must do the work
        from drapsweep.pipeline.cluster.driver_chain import detach

        return LimitResult(detach("find", study), pd.DataFrame(), study.output / LIMIT_FILE, 0, 0, is_detached=True)
