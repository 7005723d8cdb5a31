"""The `status` command, which reports a study's progress and failures without changing anything.

The driver is the process that feeds the workers and writes the store. A detached study's driver runs as a job in a
cluster's queue.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from drapsweep.pipeline.api.arguments import parse_only_folder
from drapsweep.pipeline.api.result import CommandResult
from drapsweep.pipeline.cluster.batch_systems import JobState
from drapsweep.pipeline.cluster.detached import driver_log, submitted_study_file
from drapsweep.pipeline.cluster.job_registry import JobRecord, JobRegistry, JobRole, find_active_jobs
from drapsweep.pipeline.config.parse.arguments import BEST_FILE, LIMIT_FILE
from drapsweep.pipeline.config.parse.python_arguments import Overrides
from drapsweep.pipeline.messages import format_count, format_duration
from drapsweep.pipeline.store.advice import fill_command, resume_command
from drapsweep.pipeline.store.folder import STORE, find_store, format_log_tail, is_saved
from drapsweep.pipeline.store.heartbeat import Pace, read_pace
from drapsweep.pipeline.store.integrity import IntegrityCheck, read_consistently
from drapsweep.pipeline.store.provenance import Provenance
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Array, Mask

_REASONS_SHOWN = 10


@dataclass(frozen=True, repr=False, eq=False)
class StudyStatus(CommandResult):
    """The progress of a study.

    Attributes:
        done: the number of finished runs.
        failed: the number of runs that raised an exception, gave a result that is not finite, or ran out of time.
        pending: the number of runs that are still to do.
        running: whether a driver is working on the study, or is waiting in a cluster's queue.
    """

    done: int
    failed: int
    pending: int
    running: bool


def _format_failures(results: Results, failed: Mask) -> list[str]:
    """Return a line for each of the most common reasons for failure, with its number of runs."""
    reasons: Counter[str] = Counter()
    for block in results.grid.blocks:
        failed_in_block = failed[block.runs]
        if failed_in_block.any():
            reasons.update(results.read_variable("failure", block)[failed_in_block].tolist())
    lines = [f"{count:>8,} failed: {reason}" for reason, count in reasons.most_common(_REASONS_SHOWN)]
    if len(reasons) > _REASONS_SHOWN:
        lines.append(
            f"The dataset's variable `failure` lists {format_count(len(reasons) - _REASONS_SHOWN, 'more reason')}."
        )
    return lines


def _format_drivers(drivers: dict[JobRecord, JobState | None], output: Path) -> str:
    """Return a line on a detached study's driver jobs. A job's state is None if the queue did not answer."""
    if not any(drivers.values()):
        return f"The study is detached, but the queue does not answer here. The driver's log is {driver_log(output)}"
    jobs = ", ".join(f"job {entry.id} is {state.value}" for entry, state in drivers.items() if state)
    return f"The study is detached. Of its driver jobs, {jobs}. The driver's log is {driver_log(output)}"


def _format_advice(results: Results, command: Callable[[Path, Sweep, Provenance], str]) -> str:
    """Return the text that follows words such as "To resume the study": a colon, and the command to run.

    A store can only run from a study's folder. For any other store, the text says how to put it in such a folder.
    """
    if results.location.study:
        return f": {command(results.location.study, results.sweep, results.provenance)}"
    if results.location.is_zipped:
        return ", unzip the file, and give the unzipped folder to drapsweep status."
    return f", put the store in a folder as {STORE}, and give that folder to drapsweep status."


def _describe_not_running(results: Results, pending: int, failed: int, unsolved: int) -> list[str]:
    """Return the lines on a study that is not running: its state, its speed so far, and how to continue it.

    `unsolved` is the number of finished runs that have only the Cramér–Rao bound.
    """
    provenance = results.provenance
    if provenance.finished_search("find"):
        limits = results.location.home / LIMIT_FILE
        return [f"The search is finished, and did not need the pending runs. Its limits are in {limits}"]
    if provenance.ends_with_finished_race:
        best = results.location.home / BEST_FILE
        return [f"The race is finished, and did not need the pending runs. Its winners are in {best}"]
    if pending or unsolved:
        lines = ["Not running."]
    else:
        lines = [f"Finished, but {format_count(failed, 'run')} failed." if failed else "Finished."]
    runs = sum(each.runs for each in provenance.invocations)
    seconds = sum(each.worker_seconds for each in provenance.invocations)
    if runs and seconds:
        rate = f"Rate: {runs / seconds:,.2f} runs/s on each worker"
        if pending:
            roughly = "at most" if provenance.stop else "about"
            rate += f". The pending runs need {roughly} {format_duration(pending * seconds / runs)} on one core"
        lines.append(f"{rate}.")
    if pending or failed:
        purpose = "To resume the study" if pending else "To try the failed runs again"
        lines.append(f"{purpose}{_format_advice(results, resume_command)}")
    return lines


def _count_runs(status: Array) -> StudyStatus:
    """Count the runs of each status. The result's text is only the line of counts."""
    pending, done, failed, skipped = np.bincount(status.ravel(), minlength=len(Status)).tolist()
    counts = f"{done:,} done, {failed:,} failed, {pending:,} pending"
    if skipped:
        counts += f", {skipped:,} skipped by the stopping rule"
    return StudyStatus(f"{format_count(status.size, 'run')}: {counts}", done, failed, pending, running=False)


def _saved_dataset_status(path: Path) -> StudyStatus:
    """Return the status of a dataset that xarray has saved, which is not a store and cannot run."""
    from drapsweep.pipeline.analysis.runs import Runs
    from drapsweep.pipeline.store.dataset import open_dataset  # imported late: these load xarray and the statistics

    runs = Runs(open_dataset(path, load=False))
    status = runs.status[runs.present]
    tally = _count_runs(status if runs.has_stopping_rule else status[status != Status.SKIPPED])
    return replace(tally, text=f"{tally}\nThis is a saved dataset, so it cannot be run.")


def _store_status(results: Results, drivers: dict[JobRecord, JobState | None], pace: Pace | None) -> StudyStatus:
    """Return the status of a store. `pace` is the running driver's progress, or None if no driver is running."""
    output = results.location.home
    integrity = IntegrityCheck(results)
    integrity.verify_if_quick()
    integrity.check()
    tally = _count_runs(integrity.status)
    lines = [tally.text]
    unsolved = int(results.unsolved_runs(integrity.status == Status.DONE).sum()) if results.sweep.solves else 0
    if unsolved:
        lines.append(f"Of the finished runs, {unsolved:,} {'has' if unsolved == 1 else 'have'} only the bound.")
    is_queued = any(drivers.values())
    if pace:
        lines.append(f"Running: {pace}")
    if drivers:
        lines.append(_format_drivers(drivers, output))
    if not pace and not is_queued:
        lines += _describe_not_running(results, tally.pending, tally.failed, unsolved)
        if not drivers and submitted_study_file(output).exists():
            lines.append(f"The detached driver has ended early. {format_log_tail(driver_log(output))}")
    if results.incomplete and tally.done:
        lines.append(f"Some finished runs may have no value of {', '.join(results.incomplete)}.")
        if not pace and not is_queued:
            lines.append(f"To compute the missing values{_format_advice(results, fill_command)}")
    lines += _format_failures(results, integrity.status == Status.FAILED)
    return replace(tally, text="\n".join(lines), running=pace is not None or is_queued)


def study_status(study: Overrides) -> StudyStatus:
    """Return the progress and the failures of a study, as `drapsweep status` does. The study may be running.

    Args:
        study: anything that `open_study` takes, or a mapping with the study's folder under `output`.

    Raises:
        InputError: if a chunk of the store is missing or damaged. In a large store, only the chunks of `status` and
            `failure` are read.
    """
    path = parse_only_folder("status", study)
    if is_saved(path):
        return _saved_dataset_status(path)
    output = find_store(path).home
    # Look for a driver before reading the store. Otherwise a study that finishes in between would seem interrupted.
    drivers = (
        find_active_jobs(JobRegistry(output).list_jobs(JobRole.DRIVER)) if submitted_study_file(output).exists() else {}
    )
    pace = read_pace(output)
    return read_consistently(path, lambda results: _store_status(results, drivers, pace))
