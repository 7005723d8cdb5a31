"""Giving finished runs the variables that they lack, which takes solving them again."""

import logging
from pathlib import Path

import numpy as np

from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.execution.resume import Resumption
from drapsweep.pipeline.execution.stored_code import StoredCode
from drapsweep.pipeline.execution.write_buffer import WriteBuffer
from drapsweep.pipeline.messages import counted, listed
from drapsweep.pipeline.store.advice import fill_command
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Mask

log = logging.getLogger(__name__)


def find_runs_to_fill(output: Path, results: Results, buffer: WriteBuffer, found: Resumption, code: StoredCode) -> Mask:
    """Return the finished runs that lack a variable which all must have, and load the code that they need.

    Runs whose code cannot be loaded are left out, with a warning.
    """
    names = found.to_fill_everywhere
    computable = [name for name in names if name in buffer.to_fill]
    done = found.runs_to_complete(results, buffer.status)
    fillable = results.lacking(computable, done)
    solvable = code.load_cells(np.asarray(fillable.any(axis=1)))[:, None]
    left = (fillable & ~solvable) | results.lacking(set(names) - set(computable), done)
    if count := int(left.sum()):
        log.warning(
            f"This command cannot compute {listed(names)} for {counted(count, 'finished run')}, because it cannot find "
            f"{listed(code.missing)} in the version that the store has used. Where that can be found, run: "
            f"{fill_command(output, results.sweep, results.provenance)}"
        )
    return np.asarray(fillable & solvable)


def _fail_rejected_runs(results: Results, buffer: WriteBuffer) -> None:
    """Fail the finished runs on which an added metric has failed, as a study that always had the metric would have.

    A metric that works on no run is taken for a mistake in its code, and no result is given up for that.
    """
    while buffer.rejected:
        name, reasons = buffer.rejected.popitem()
        done = buffer.status == Status.DONE
        if not (done & ~results.lacking([name], done)).any():
            raise StudyError(
                f"The metric {name} has failed on every run ({next(iter(reasons.values()))}). The finished runs keep "
                f"the values that they had. Correct the metric, and add recompute={name} to the command."
            )
        buffer.fail(reasons)
        count = int((done & (buffer.status == Status.FAILED)).sum())
        log.warning(
            f"The metric {name} has failed on {counted(count, 'finished run')}. A run fails with its metric, so each "
            "of those is now marked as failed."
        )


def finish_filling(results: Results, buffer: WriteBuffer) -> None:
    """Deal with the runs that failed when they were solved again, and note the variables that no run lacks any more."""
    _fail_rejected_runs(results, buffer)
    if buffer.unfilled:
        log.warning(
            f"Some finished runs could not be given {listed(buffer.to_fill)}, and keep the values that they had: "
            f"{buffer.unfilled}"
        )
    if not buffer.lacking.any():
        provenance = results.provenance
        provenance.incomplete = [name for name in provenance.incomplete if name not in buffer.to_fill]
