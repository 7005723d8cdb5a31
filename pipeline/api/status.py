"""How far a study has come. It only reads."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from drapsweep.pipeline.api.folders import only_folder
from drapsweep.pipeline.api.printed import Printed
from drapsweep.pipeline.cluster.detached import driver_log, order_file
from drapsweep.pipeline.cluster.roster import Entry, Role, Roster, active
from drapsweep.pipeline.cluster.systems import State
from drapsweep.pipeline.config.parse.mappings import Overrides
from drapsweep.pipeline.messages import counted, duration
from drapsweep.pipeline.store.advice import fill_command, resume_command
from drapsweep.pipeline.store.folder import STORE, ending_of, find_store, is_saved
from drapsweep.pipeline.store.heartbeat import Pace, current_pace
from drapsweep.pipeline.store.integrity import IntegrityCheck, read_steadily
from drapsweep.pipeline.store.provenance import Provenance
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Array, Mask

_REASONS_SHOWN = 10


@dataclass(frozen=True, repr=False, eq=False)
class StudyStatus(Printed):
    """How far a study is.

    Attributes:
        done: its finished runs.
        failed: those that raised, were not finite or ran out of time.
        pending: those that are still to do.
        running: whether a driver is at work on it.
    """

    done: int
    failed: int
    pending: int
    running: bool


def _failures(results: Results, failed: Mask) -> list[str]:
    reasons: Counter[str] = Counter()
    for block in results.grid.blocks:
        here = failed[block.runs]
        if here.any():
            reasons.update(results.read_variable("failure", block)[here].tolist())
    lines = [f"{count:>8,} failed: {reason}" for reason, count in reasons.most_common(_REASONS_SHOWN)]
    if len(reasons) > _REASONS_SHOWN:
        lines.append(f"The dataset's `failure` has {counted(len(reasons) - _REASONS_SHOWN, 'more reason')}.")
    return lines


def _drivers(drivers: dict[Entry, State | None], output: Path) -> str:
    if not any(drivers.values()):
        return f"Detached, but the queue does not answer here. The driver's log is {driver_log(output)}"
    jobs = ", ".join(f"job {entry.id} is {state.value}" for entry, state in drivers.items() if state)
    return f"Detached: of its drivers, {jobs}. Their log is {driver_log(output)}"


def _advice(results: Results, command: Callable[[Path, Sweep, Provenance], str]) -> str:
    """Return the end of a sentence that advises a command. A store must be in a study's folder before it can run."""
    if results.location.study:
        return f": {command(results.location.study, results.sweep, results.provenance)}"
    if results.location.is_zipped:
        return ", unzip it, and give its folder to drapsweep status."
    return f", put the store in a folder as {STORE}, and give that folder to drapsweep status."


def _at_rest(results: Results, pending: int, failed: int, unsolved: int) -> list[str]:
    """What there is to say of a study that is not running."""
    provenance = results.provenance
    if provenance.race_is_finished:
        best = results.location.home / "best.yaml"
        return [f"The race is finished, and did not need the pending runs. Its winners: {best}"]
    lines = ["Not running." if pending or unsolved else "Finished."]
    runs = sum(each.runs for each in provenance.invocations)
    seconds = sum(each.worker_seconds for each in provenance.invocations)
    if runs and seconds:
        rate = f"Rate: {runs / seconds:,.2f} runs/s on each worker"
        if pending:
            roughly = "at most" if provenance.stop else "about"
            rate += f"; the pending ones need {roughly} {duration(pending * seconds / runs)} on one core"
        lines.append(f"{rate}.")
    if pending or failed:
        lines.append(f"To go on{_advice(results, resume_command)}")
    return lines


def _tally(status: Array) -> StudyStatus:
    pending, done, failed, skipped = np.bincount(status.ravel(), minlength=len(Status)).tolist()
    counts = f"{done:,} done, {failed:,} failed, {pending:,} pending"
    if skipped:
        counts += f", {skipped:,} skipped by the stopping rule"
    return StudyStatus(f"{counted(status.size, 'run')}: {counts}", done, failed, pending, running=False)


def _of_saved(path: Path) -> StudyStatus:
    from drapsweep.pipeline.analysis.runs import Runs
    from drapsweep.pipeline.store.dataset import open_dataset  # these load xarray and the statistics

    runs = Runs(open_dataset(path))
    status = runs.status[runs.present]
    tally = _tally(status if runs.is_stopped else status[status != Status.SKIPPED])
    return replace(tally, text=f"{tally}\nIt is a saved dataset, which does not run.")


def _of_store(results: Results, drivers: dict[Entry, State | None], pace: Pace | None) -> StudyStatus:
    output = results.location.home
    integrity = IntegrityCheck(results)
    integrity.verify_if_quick()
    integrity.check()
    tally = _tally(integrity.status)
    lines = [tally.text]
    unsolved = int(results.unsolved(integrity.status == Status.DONE).sum()) if results.sweep.solves else 0
    if unsolved:
        lines.append(f"Of those that are done, {unsolved:,} {'has' if unsolved == 1 else 'have'} only the bound.")
    is_queued = any(drivers.values())
    if pace:
        lines.append(f"Running: {pace}")
    if drivers:
        lines.append(_drivers(drivers, output))
    if not pace and not is_queued:
        lines += _at_rest(results, tally.pending, tally.failed, unsolved)
        if not drivers and order_file(output).exists():
            lines.append(f"The detached driver has ended early. {ending_of(driver_log(output))}")
    if results.incomplete and tally.done:
        lines.append(f"Some finished runs may lack {', '.join(results.incomplete)}.")
        if not pace and not is_queued:
            lines.append(f"To compute what they lack{_advice(results, fill_command)}")
    lines += _failures(results, integrity.status == Status.FAILED)
    return replace(tally, text="\n".join(lines), running=pace is not None or is_queued)


def study_status(study: Overrides) -> StudyStatus:
    """The progress and the failures of a study, also while it runs, as `drapsweep status` shows them.

    Args:
        study: whatever `open_study` takes; or a mapping, with the study's folder under `output`.

    Raises:
        InputError: if a chunk is missing or damaged. Of a large store, it reads only `status` and `failure`.
    """
    path = only_folder("status", study)
    if is_saved(path):
        return _of_saved(path)
    output = find_store(path).home
    # These come first: a study that ends meanwhile must not be taken for one that has stopped short.
    drivers = active(Roster(output).entries(Role.DRIVER)) if order_file(output).exists() else {}
    pace = current_pace(output)
    return read_steadily(path, lambda results: _of_store(results, drivers, pace))
