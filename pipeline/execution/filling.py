"""The filling in of variables that finished runs are missing, such as a metric that was added later.

A run must be solved again to get such a variable. This module finds those runs beforehand, and deals with their
failures afterwards.
"""

import logging
from pathlib import Path

import numpy as np

from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.execution.resume import ResumptionPlan
from drapsweep.pipeline.execution.stored_code import StoredCode
from drapsweep.pipeline.execution.write_buffer import WriteBuffer
from drapsweep.pipeline.messages import format_count, format_list
from drapsweep.pipeline.store.advice import fill_command
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Mask

log = logging.getLogger(__name__)


def find_runs_to_fill(
    output: Path, results: Results, buffer: WriteBuffer, plan: ResumptionPlan, code: StoredCode
) -> Mask:
    """Return the finished runs that are missing a variable which every run must have, and load the code they need.

    Runs whose code cannot be loaded are left out, with a warning.
    """
    names = plan.to_fill_everywhere
    computable = [name for name in names if name in buffer.to_fill]
    done = plan.runs_to_complete(results, buffer.status)
    fillable = results.runs_missing(computable, done)
    solvable = code.load_cells(np.asarray(fillable.any(axis=1)))[:, None]
    unfillable = (fillable & ~solvable) | results.runs_missing(set(names) - set(computable), done)
    if count := int(unfillable.sum()):
        log.warning(
            f"This command cannot compute {format_list(names)} for {format_count(count, 'finished run')}, because it "
            f"cannot find {format_list(code.missing)} in the version that the store has used. Where that version is "
            f"available, run: {fill_command(output, results.sweep, results.provenance)}"
        )
    return np.asarray(fillable & solvable)


def _fail_runs_with_failed_metrics(results: Results, buffer: WriteBuffer) -> None:
    """Mark finished runs as failed if an added metric has failed on them, as if the study had always had the metric.

    A metric that works on no run at all probably has a bug. In that case, raise StudyError and keep every result.
    """
    while buffer.metric_failures:
        name, reasons = buffer.metric_failures.popitem()
        done = buffer.status == Status.DONE
        if not (done & ~results.runs_missing([name], done)).any():
            raise StudyError(
                f"The metric {name} has failed on every run ({next(iter(reasons.values()))}). The finished runs keep "
                f"the values that they had. Correct the metric, and add recompute={name} to the command."
            )
        buffer.mark_failed(reasons)
        count = int((done & (buffer.status == Status.FAILED)).sum())
        log.warning(
            f"The metric {name} has failed on {format_count(count, 'finished run')}. A run counts as failed if one of "
            "its metrics fails, so each of those runs is now marked as failed."
        )


def finish_filling(results: Results, buffer: WriteBuffer) -> None:
    """Handle the runs that failed when they were solved again, and record which variables are now complete."""
    _fail_runs_with_failed_metrics(results, buffer)
    if buffer.fill_failure:
        log.warning(
            f"{format_list(buffer.to_fill)} could not be computed for some finished runs, which keep the values that "
            f"they had. The last failure was: {buffer.fill_failure}"
        )
    if not buffer.missing_values.any():
        provenance = results.provenance
        provenance.incomplete = [name for name in provenance.incomplete if name not in buffer.to_fill]
