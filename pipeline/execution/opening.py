"""A study's store, made ready for a command: mended, widened, and with the command on record."""

import dataclasses
import logging
from pathlib import Path

import numpy as np

from drapsweep.pipeline.commands import ReportOptions
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.execution.resume import Resumption
from drapsweep.pipeline.messages import counted, listed
from drapsweep.pipeline.store.advice import study_file_command
from drapsweep.pipeline.store.blocks import BlockGrid, runs_among
from drapsweep.pipeline.store.building import Source, build_store
from drapsweep.pipeline.store.folder import STORE
from drapsweep.pipeline.store.integrity import IntegrityCheck
from drapsweep.pipeline.store.provenance import Invocation, Provenance
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.study.cells import NOWHERE
from drapsweep.pipeline.study.settings import Reason
from drapsweep.pipeline.study.variables import Status

log = logging.getLogger(__name__)


def _asks_for_all(found: Resumption) -> bool:
    """Return whether the command alone would finish the store."""
    is_complete = found.requested.solves == found.merged.solves
    return found.merged == found.requested or (is_complete and bool(runs_among(found.merged, found.requested).all()))


def _remembered_metric(study: Study, found: Resumption, earlier: Provenance) -> str:
    """Return what the store's tables compare on. The bound of a command that solves nothing yields to any solves."""
    stored = earlier.metric if found.old and found.old.sweep.solves == found.merged.solves else ReportOptions.metric
    return (study.options.report_metric or stored) if study.sweep.solves == found.merged.solves else stored


def _provenance(study: Study, found: Resumption) -> Provenance:
    """The store's, with this command added."""
    earlier = found.old.provenance if found.old else Provenance()
    invocation = Invocation.beginning(study.command, study.sweep, study.directory)
    if study.options.fill_only:
        invocation.race_finished = earlier.race_is_finished
    elif invocation.verb == "tune" or _asks_for_all(found):
        invocation.resume = study.resume_command
    folders = list(map(str, study.needed_folders))
    return dataclasses.replace(
        earlier,
        invocations=[*earlier.invocations, invocation],
        label=study.options.label or earlier.label,
        folders=list(dict.fromkeys(folders + earlier.folders)),
        incomplete=list(found.incomplete),
        metric=_remembered_metric(study, found, earlier),
        has_every_status=True,  # once it is mended
    )


def _serves_as_it_is(old: Results, found: Resumption) -> bool:
    """A store that is older than some variables gets room for them only once there is something to compute."""
    if old.sweep != found.merged or found.replaced:
        return False
    if old.held == list(found.merged.variables.names):
        return True
    finished = old.status() == Status.DONE
    return not found.to_fill and bool(finished[runs_among(old.sweep, found.requested)].all())


def _say_what_is_replaced(old: Results, found: Resumption) -> None:
    log.info(f"Replacing the results of {listed(found.replaced)} in {old.path}; all others are kept.")
    dropped = (old.status() == Status.DONE) & found.replaced_runs(old.sweep)
    if outside := int((dropped & ~runs_among(old.sweep, found.requested)).sum()):
        log.warning(
            f"That drops {counted(outside, 'run')} of the old version that this command does not ask for again."
        )


def _mend(old: Results, found: Resumption) -> None:
    integrity = IntegrityCheck(old)
    integrity.verify()
    integrity.repair()
    if not integrity.damaged:
        return
    log.warning(
        f"{counted(len(integrity.damaged), 'block')} of {old.path} had damaged chunks; their runs are pending again."
    )
    unasked = (integrity.status == Status.PENDING) & ~runs_among(old.sweep, found.requested)
    outside = int(unasked.sum())
    if outside and not old.provenance.was_raced:
        command = study_file_command(old.location.home, old.sweep, old.provenance)
        log.warning(f"This command does not ask for {outside:,} of the pending runs. To compute them too: {command}")


def rebuilt(output: Path, found: Resumption, provenance: Provenance) -> Results:
    """The cells are numbered anew, and each takes along why it has stopped."""
    grid = BlockGrid(found.merged)
    if found.old is None:
        return build_store(output / STORE, grid, provenance)
    if provenance.stop:
        positions = grid.cells.positions(found.old.grid.cells)
        is_new = (positions == NOWHERE) | grid.cells.using("algorithm", found.replaced)
        reasons = np.where(is_new, Reason.FIXED, provenance.reasons(found.old.grid.layout)[positions])
        provenance.set_reasons(provenance.stop, reasons, grid.layout)
    return build_store(output / STORE, grid, provenance, Source(found.old, grid, found.replaced).records)


def open_store(study: Study, found: Resumption) -> Results:
    """The store, mended and with room for the request."""
    old = found.old
    provenance = _provenance(study, found)
    for warning in found.warnings:
        log.warning(warning)
    if old:
        _mend(old, found)
    if old and _serves_as_it_is(old, found):
        old.provenance = provenance
        old.save_provenance()
        return old
    if old and found.replaced:
        _say_what_is_replaced(old, found)
    elif old:
        log.info(f"Widening {old.path}; every finished run is kept.")
    return rebuilt(study.output, found, provenance)
