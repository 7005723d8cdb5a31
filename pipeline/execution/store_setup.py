"""The preparation of a study's store for a command.

A new store is created. An existing one is repaired if it is damaged, and widened if the command asks for runs or
variables that it has no room for. The command is added to the store's provenance, which is its record of the commands
that wrote it. `resume.plan_resumption` has already decided what the store must hold.
"""

import dataclasses
import logging
from pathlib import Path

import numpy as np

from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.execution.resume import ResumptionPlan
from drapsweep.pipeline.messages import format_count, format_list
from drapsweep.pipeline.report_options import ReportOptions
from drapsweep.pipeline.sources.saved_code import code_to_keep
from drapsweep.pipeline.store.advice import study_file_command
from drapsweep.pipeline.store.blocks import BlockGrid, runs_among
from drapsweep.pipeline.store.building import SourceStore, build_store
from drapsweep.pipeline.store.folder import STORE
from drapsweep.pipeline.store.integrity import IntegrityCheck
from drapsweep.pipeline.store.provenance import Invocation, Provenance
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.study.cells import NO_CELL
from drapsweep.pipeline.study.settings import StopReason
from drapsweep.pipeline.study.units import with_unit
from drapsweep.pipeline.study.variables import Status

log = logging.getLogger(__name__)


def _asks_for_all_runs(plan: ResumptionPlan) -> bool:
    """Return whether the command asks for every run of the store, so that it alone would finish the study."""
    solves_like_the_store = plan.requested.solves == plan.merged.solves
    return plan.merged == plan.requested or (
        solves_like_the_store and bool(runs_among(plan.merged, plan.requested).all())
    )


def _default_metric(study: Study, plan: ResumptionPlan, earlier: Provenance) -> str:
    """Return the metric that the store's tables should compare on by default from now on.

    A command with `bound_only=true` solves nothing, so it keeps the metric of a store that has solved runs. A store
    that had only bounds, and now gets solved runs, forgets its earlier metric.
    """
    stored = earlier.metric if plan.old and plan.old.sweep.solves == plan.merged.solves else ReportOptions.metric
    return (study.options.report_metric or stored) if study.sweep.solves == plan.merged.solves else stored


def _updated_provenance(study: Study, plan: ResumptionPlan) -> Provenance:
    """Return the store's provenance with this command added."""
    earlier = plan.old.provenance if plan.old else Provenance()
    invocation = Invocation.start(study.command, study.sweep, study.directory)
    invocation.tuning = study.tuning
    if study.options.fill_only:
        # Filling adds no trial, so it leaves a tuning race as it was.
        invocation.race_finished = earlier.ends_with_finished_race
    elif invocation.is_search or _asks_for_all_runs(plan):
        invocation.resume = study.resume_command
    if study.options.threshold is not None:
        invocation.thresholds = {_default_metric(study, plan, earlier): with_unit(study.options.threshold)}
    folders = list(map(str, study.needed_folders))
    return dataclasses.replace(
        earlier,
        invocations=[*earlier.invocations, invocation],
        label=study.options.label or earlier.label,
        folders=list(dict.fromkeys(folders + earlier.folders)),
        incomplete=list(plan.incomplete),
        metric=_default_metric(study, plan, earlier),
        unit=study.options.report_unit or earlier.unit,
        has_every_status=True,  # this is true once the store has been repaired
        code=code_to_keep(plan.merged, earlier.code, study.code, plan.replaced),
    )


def _can_reuse_store(old: Results, plan: ResumptionPlan) -> bool:
    """Return whether the existing store can be used without being rebuilt.

    A store may be older than some variables. It is rebuilt with room for them only if there is something to compute.
    """
    if not plan.fits(old) or plan.replaced:
        return False
    if old.stored_variables == list(plan.merged.variables.names):
        return True
    finished = old.status() == Status.DONE
    return not plan.to_fill and bool(finished[runs_among(old.sweep, plan.requested)].all())


def _log_replaced_results(old: Results, plan: ResumptionPlan) -> None:
    """Log which results `recompute=` replaces, and warn of dropped runs that the command will not compute again."""
    log.info(f"Replacing the results of {format_list(plan.replaced)} in {old.path}. All other results are kept.")
    dropped = (old.status() == Status.DONE) & plan.replaced_runs(old.sweep)
    if outside := int((dropped & ~runs_among(old.sweep, plan.requested)).sum()):
        log.warning(
            f"That drops {format_count(outside, 'run')} of the old version that this command does not ask for again."
        )


def _repair_store(old: Results, plan: ResumptionPlan) -> None:
    """Check the store's chunks, make the runs of damaged ones pending again, and warn of those runs."""
    integrity = IntegrityCheck(old)
    integrity.verify_checksums()
    integrity.repair()
    if not integrity.damaged:
        return
    log.warning(
        f"{format_count(len(integrity.damaged), 'block')} of {old.path} had damaged chunks. Their runs are pending "
        "again."
    )
    unasked = (integrity.status == Status.PENDING) & ~runs_among(old.sweep, plan.requested)
    outside = int(unasked.sum())
    if outside and not old.provenance.was_raced:
        command = study_file_command(old.location.home, old.sweep, old.provenance)
        log.warning(f"This command does not ask for {outside:,} of the pending runs. To compute them too: {command}")


def rebuild_store(output: Path, plan: ResumptionPlan, provenance: Provenance) -> Results:
    """Build the store for the merged sweep, with the results that are kept from the old store if there is one.

    The cells are numbered anew. Each cell keeps the reason why a stopping rule has stopped it.
    """
    grid = BlockGrid(plan.merged, field_side=plan.pupils.side)
    if plan.old is None:
        return build_store(output / STORE, grid, provenance)
    if provenance.stop:
        positions = grid.cells.indices_in(plan.old.grid.cells)
        is_new = (positions == NO_CELL) | grid.cells.uses_replaced(plan.replaced)
        reasons = np.where(is_new, StopReason.FIXED, provenance.reasons(plan.old.grid.layout)[positions])
        provenance.set_reasons(provenance.stop, reasons, grid.layout)
    return build_store(output / STORE, grid, provenance, SourceStore(plan.old, grid, plan.replaced).records)


def open_store(study: Study, plan: ResumptionPlan) -> Results:
    """Return the study's store, repaired if need be, and with room for the requested runs."""
    old = plan.old
    provenance = _updated_provenance(study, plan)
    for warning in plan.warnings:
        log.warning(warning)
    if old:
        _repair_store(old, plan)
    if old and _can_reuse_store(old, plan):
        old.provenance = provenance
        old.save_provenance()
        return old
    if old and plan.replaced:
        _log_replaced_results(old, plan)
    elif old:
        log.info(f"Widening {old.path} to make room for this command's results. Every finished run is kept.")
    return rebuild_store(study.output, plan, provenance)
