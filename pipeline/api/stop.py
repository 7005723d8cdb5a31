"""Stopping a study from outside."""

import time
from dataclasses import replace
from pathlib import Path

from drapsweep.pipeline.api.folders import only_folder
from drapsweep.pipeline.api.status import StudyStatus, study_status
from drapsweep.pipeline.cluster.detached import order_file
from drapsweep.pipeline.cluster.roster import Roster, active
from drapsweep.pipeline.config.parse.mappings import Overrides
from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.messages import counted, listed
from drapsweep.pipeline.store.claim import is_in_use
from drapsweep.pipeline.store.files import remove, retry_if_denied
from drapsweep.pipeline.store.folder import find_store
from drapsweep.pipeline.store.heartbeat import stop_request
from drapsweep.solver.errors import InputError

_PATIENCE_SECONDS = 60  # for a driver to save
_CANCELLATIONS = 5
_PAUSE_SECONDS = 1


def _ask_the_driver(output: Path) -> bool:
    """Returns whether there was one."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    was_running = False
    try:
        while is_in_use(output) and time.monotonic() < deadline:
            was_running = True
            retry_if_denied(stop_request(output).touch)
    finally:
        remove(stop_request(output))
    return was_running


def _cancel_jobs(roster: Roster) -> None:
    """Again and again, since a driver may submit one as it is being cancelled."""
    for _ in range(_CANCELLATIONS):
        if not roster.entries():
            return
        roster.cancel(roster.entries())
        time.sleep(_PAUSE_SECONDS)
    if left := [entry.id for entry in roster.entries()]:
        raise StudyError(
            f"The queue does not confirm the end of job {listed(left)}: run this again, on the cluster's login node."
        )


def stop_study(study: Overrides) -> StudyStatus:
    """Have the driver of the study in a folder save and end, and cancel its jobs, as `drapsweep stop` does.

    It works from any machine that shares the folder, on a study that is detached or not.

    Args:
        study: its folder.

    Raises:
        StudyError: if the driver or a job may still be there.
    """
    store = find_store(only_folder("stop", study))
    output = store.study
    if output is None:
        raise InputError(f"{store.path} is not in a study's folder, so nothing runs it: give the folder that does run.")
    roster = Roster(output)
    jobs = len(active(roster.entries()))
    remove(order_file(output))
    was_running = _ask_the_driver(output)
    _cancel_jobs(roster)
    if was_running and is_in_use(output):
        raise StudyError(
            f"The driver of {output} has not stopped in {_PATIENCE_SECONDS} s: run this again, or kill it."
        )
    what = "Nothing was running."
    if jobs:
        what = f"Stopped, and {counted(jobs, 'job')} cancelled."
    elif was_running:
        what = "Stopped."
    status = study_status(output)
    return replace(status, text=f"{what}\n{status}")
