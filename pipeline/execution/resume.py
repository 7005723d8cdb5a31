"""The comparison of a command with the store that is already in its folder. Nothing here writes.

A sweep is a set of runs as plain data: its cells, each a method under a condition, times its trials. The stored sweep
is what the store holds, and the requested sweep is what the command asks for. The merged sweep is their union, which
the store must hold from now on. To fill a variable is to compute it for finished runs that are missing it.

With `bound_only=true`, a run gets only the Cramér–Rao bound, and is finished without being solved. Such a run is
missing the variable `SOLVED_MARKER`.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.execution.code_edits import apply_edits, check_edits, drop_old_values
from drapsweep.pipeline.execution.conflicts import explain_conflict
from drapsweep.pipeline.execution.pupil_sizes import PupilSizes
from drapsweep.pipeline.sources.saved_code import with_stored_fingerprints
from drapsweep.pipeline.store.folder import existing_store
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.budget_points import find_budget_points, keeps_budget
from drapsweep.pipeline.study.differences import ConflictError, check_compatible, unswept_differences
from drapsweep.pipeline.study.limits import check_dataset_names, check_size
from drapsweep.pipeline.study.rounding import snap_to_known
from drapsweep.pipeline.study.sweep import Sweep, align_method_keys
from drapsweep.pipeline.study.union import union
from drapsweep.pipeline.study.variables import SOLVED_MARKER, VARIABLES, Status
from drapsweep.pipeline.versions import version
from drapsweep.solver.arrays import Array, Mask
from drapsweep.solver.errors import InputError

if TYPE_CHECKING:
    from drapsweep.pipeline.store.results import Results


# A widened store stays a full grid, so that programs find its dimensions, unless that grid would be large and nearly
# empty. Both limits are passed to `union`.
_FREE_RUNS = 1_000_000  # a grid of up to this many runs is never too large
_MAX_GRID_RATIO = 16  # a grid is nearly empty if it has this many times the cells that are needed


@dataclass(frozen=True)
class ResumptionPlan:
    """A plan for how a command continues the store in its folder, or starts a new one."""

    old: "Results | None"  # the existing store, or None for a new study
    requested: Sweep  # the command's sweep, with its values written as the store has them
    merged: Sweep  # the sweep that the store must hold
    incomplete: tuple[str, ...] = ()  # the store's variables that some finished runs may be missing
    to_fill: tuple[str, ...] = ()  # the incomplete variables that this command is to compute
    warnings: tuple[str, ...] = ()
    replaced: tuple[str, ...] = ()  # the algorithms and metrics whose stored results `recompute=` discards
    needed_everywhere: tuple[str, ...] = ()  # the variables that every finished run must have, whether requested or not
    pupils: PupilSizes = dataclasses.field(default_factory=PupilSizes)  # empty unless the store keeps fields

    def fits(self, results: "Results") -> bool:
        """Return whether a store has the merged sweep, and room for the fields that the command may compute."""
        return results.sweep == self.merged and results.field_side == self.pupils.side

    @property
    def to_fill_everywhere(self) -> list[str]:
        """The variables to fill in for all the store's finished runs, and not only for the requested ones."""
        return [name for name in self.to_fill if name in self.needed_everywhere]

    def runs_to_complete(self, results: "Results", status: Array) -> Mask:
        """Return the finished runs that must have the variables in `to_fill_everywhere`.

        Runs that were never solved are included only with `fill` or `fill_only`.
        """
        done: Mask = status == Status.DONE
        if SOLVED_MARKER in self.needed_everywhere or not self.to_fill_everywhere:
            return done
        return done & ~results.unsolved_runs(done)

    def replaced_runs(self, sweep: Sweep) -> Mask:
        """Return a mask of the sweep's runs that use a replaced algorithm. Its shape is cells × 1, to broadcast."""
        return sweep.cells.uses_replaced(self.replaced)[:, None]


def _variables_needed_everywhere(study: Study, old: "Results", merged: Sweep) -> tuple[str, ...]:
    """Return the variables that every finished run in the store must have.

    These are the variables that the command compares on, because its table shows the whole store. `SOLVED_MARKER` is
    left out, so that unsolved runs outside the request stay unsolved. With `fill` or `fill_only`, every variable is
    needed.
    """
    options = study.options
    compared = {options.report_metric or old.provenance.metric, options.stop.metric, options.tune.metric} - {
        SOLVED_MARKER
    }
    if options.tune.is_on_cost(study.sweep.metrics):
        compared |= {"transforms", "transforms_history", f"{options.report_metric}_history"}
    return tuple(name for name in merged.variables.names if name in compared or options.fill or options.fill_only)


def _is_requested(name: str, sweep: Sweep) -> bool:
    """Return whether the sweep itself asks for a variable.

    A sweep asks for its metrics, for the variable that marks a solved run, and for what keys such as `bound` turn on.
    """
    if name not in VARIABLES:
        return name in sweep.metrics
    switch = VARIABLES[name].needs
    return name == SOLVED_MARKER or (switch in keys.VARIABLE_SWITCHES and bool(sweep.fixed[str(switch)]))


def _rounding_warnings(study: Study, old: "Results", merged: Sweep) -> tuple[str, ...]:
    """Return warnings about stored runs that came from another version of drapsweep, or from another back end."""
    invocations = old.provenance.invocations
    messages = []
    versions = sorted({each.versions["drapsweep"] for each in invocations} - {version()})
    if versions:
        messages.append(
            f"{study.output} has runs from drapsweep version {', '.join(versions)}, and this is version {version()}. "
            "Rounding may differ between versions, so a noisy run that is solved again may give a different result."
        )
    if "backend" not in merged.axes:
        backend = study.sweep.fixed["backend"]
        others = sorted({each.backend or backend for each in invocations} - {backend})
        if others:
            messages.append(
                f"{study.output} has runs from backend={', '.join(others)}, and new runs use backend={backend}. "
                "The back ends agree only to rounding error."
            )
    return tuple(messages)


def _align_with_stored(stored: Sweep, requested: Sweep) -> Sweep:
    """Return the requested sweep with the stored values wherever a difference does not matter.

    A difference does not matter if it is only rounding, or if it is in `backend` and that key is not swept.
    """
    requested = snap_to_known(stored, requested)
    if (
        "backend" in stored.fixed.keys() & requested.fixed.keys()
        and requested.fixed["backend"] != stored.fixed["backend"]
    ):
        return dataclasses.replace(requested, fixed=requested.fixed | {"backend": stored.fixed["backend"]})
    return requested


def _is_same_store(stored: Sweep, merged: Sweep) -> bool:
    """Return whether two sweeps are the same, except perhaps in how they say which cells to leave out.

    A store and its study.yaml may leave out the same cells through different `own_values` and `excluded`.
    """
    if dataclasses.replace(merged, own_values=stored.own_values, excluded=stored.excluded) != stored:
        return False
    return merged == stored or np.array_equal(merged.layout.cell, stored.layout.cell)


def widen_sweep(
    stored: Sweep,
    requested: Sweep,
    output: Path,
    status: Callable[[], Array],
    replaced: Collection[str] = (),
    uncopied: Collection[str] = (),
) -> Sweep:
    """Return the sweep that a store must have to hold the requested runs too. Raise InputError if there is none.

    Calling `status` reads the status of the stored runs, as an array of cells × trials. The algorithms and metrics in
    `replaced` take their requested versions. `uncopied` names the code of which the store has no copy.
    """
    if requested.with_trials_covering([stored]) == stored:  # the request differs at most in its trials
        merged = stored.with_trials_covering([stored, requested])
    else:
        kept = np.where(stored.cells.uses_replaced(replaced)[:, None], Status.PENDING, status())
        is_done = (kept == Status.DONE).any(axis=1)
        check_edits(stored, requested, stored.cells.filter(is_done), output, replaced, uncopied)
        started = stored.cells.filter(is_done | (kept == Status.FAILED).any(axis=1))
        edited, requested = align_method_keys([apply_edits(stored, requested, replaced), requested])
        # The keys are the words with which an error message introduces each sweep's value.
        parts = {f"{output} holds runs with": edited, "this command has": requested}
        check_compatible(parts)
        # A new value of a key that is not swept is more often a mistake than a wish for a new axis.
        for difference in unswept_differences(parts):
            raise difference.as_error()
        merged = union(parts, max_grid_ratio=_MAX_GRID_RATIO, free_runs=_FREE_RUNS, needed=[started, requested.cells])
        check_size(merged)
        merged = drop_old_values(merged, requested, replaced)
        if not (started.isin(merged.cells).all() and requested.cells.isin(merged.cells).all()):
            raise ConflictError(f"{output} holds runs that cannot share one dataset with this command's runs.")
    check_size(merged)
    check_dataset_names(merged)
    return stored if _is_same_store(stored, merged) else merged


def _with_pupil_sizes(study: Study, plan: ResumptionPlan) -> ResumptionPlan:
    """Return the plan with the size of every pupil that the command may solve, if the store is to keep fields."""
    if not plan.merged.storage_options.keep_fields:
        return plan
    old = plan.old
    pupils = PupilSizes(old.field_side if old else 0).including(plan.requested.cells.conditions, study.attachments)
    if old and plan.to_fill_everywhere:  # the command may then solve runs that it does not ask for
        from drapsweep.pipeline.execution.stored_code import StoredCode  # it imports Zarr

        code = StoredCode(study, old)
        solvable = code.load_cells(np.ones(len(old.sweep.cells), bool))
        if solvable.any():
            pupils = pupils.including(old.sweep.cells.filter(solvable).conditions, code.study.attachments)
    return dataclasses.replace(plan, pupils=pupils)


def plan_resumption(study: Study) -> ResumptionPlan:
    """Return the plan for continuing the store in a study's folder. Raise InputError if the study cannot share it."""
    store = existing_store(study.output)
    if store is None:
        if study.options.fill_only:
            raise InputError(f"fill_only=true needs a study's folder as output=, and {study.output} holds no study.")
        return _with_pupil_sizes(study, ResumptionPlan(None, study.sweep, study.sweep))
    from drapsweep.pipeline.store.integrity import IntegrityCheck  # planning a new study need not import Zarr
    from drapsweep.pipeline.store.results import Results

    old = Results(store)
    stored_names = old.sweep.replaceable_names
    replaced = tuple(name for name in study.options.recompute or () if name in stored_names)
    if replaced and old.sweep.solves and not study.sweep.solves:
        raise InputError(
            f"recompute={','.join(replaced)} would drop solved runs from {study.output}, and bound_only=true would not "
            "solve them again. Leave out one of the two keys."
        )
    status = functools.cache(lambda: IntegrityCheck(old).status)
    saved = old.provenance.code_for(old.sweep)
    uncopied = study.code.keys() - saved.keys()

    def join(candidate: Study) -> tuple[Sweep, Sweep]:
        sweep = with_stored_fingerprints(candidate.sweep, candidate.code, saved, replaced)
        aligned = _align_with_stored(old.sweep, sweep)
        return aligned, widen_sweep(old.sweep, aligned, study.output, status, replaced, uncopied)

    try:
        requested, merged = join(study)
    except ConflictError as conflict:
        raise explain_conflict(study, old.sweep, conflict, join) from None
    if study.options.one_at_a_time and find_budget_points(requested) and not keeps_budget(old.sweep, requested, merged):
        raise InputError(
            f"{study.output} holds other points, among which this command's one_at_a_time would not make its own error "
            "budget. A folder can gain terms and values, but keeps its baseline. Choose another output=."
        )
    incomplete = tuple(
        dict.fromkeys([*old.incomplete_in(merged), *(each for each in replaced if each in merged.metrics)])
    )
    everywhere = _variables_needed_everywhere(study, old, merged)
    # A finished store of an earlier release has `bound` alone, and its command must find nothing left to do.
    optional = () if "bound" in incomplete else ("wavefront_bound",)
    asked_for = [name for name in incomplete if name not in optional and _is_requested(name, study.sweep)]
    wanted = [name for name in incomplete if name in everywhere or name in asked_for]
    to_fill = tuple(filter(study.sweep.computes, wanted))
    warnings = _rounding_warnings(study, old, merged)
    return _with_pupil_sizes(
        study, ResumptionPlan(old, requested, merged, incomplete, to_fill, warnings, replaced, everywhere)
    )
