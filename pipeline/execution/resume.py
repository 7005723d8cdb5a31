"""What a study's folder already holds of a request."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.execution.conflicts import explain_conflict
from drapsweep.pipeline.execution.edits import as_edited, check_edits, without_old_values
from drapsweep.pipeline.store.folder import existing_store
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.differences import ConflictError, check_compatible, unswept_differences
from drapsweep.pipeline.study.limits import check_dataset_names, check_size
from drapsweep.pipeline.study.rounding import as_known_in
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.union import union
from drapsweep.pipeline.study.variables import SOLVED, VARIABLES, Status
from drapsweep.pipeline.versions import version
from drapsweep.solver.arrays import Array, Mask
from drapsweep.solver.errors import InputError

if TYPE_CHECKING:
    from drapsweep.pipeline.store.results import Results


# A wider store stays a grid, so that programs find its dimensions, unless that grid would be large and nearly empty.
_FREE_RUNS = 1_000_000
_ROOM = 16


@dataclass(frozen=True)
class Resumption:
    old: "Results | None"
    requested: Sweep  # as it is known in the store
    merged: Sweep  # what the store must hold
    incomplete: tuple[str, ...] = ()  # its variables that runs which are done may lack
    to_fill: tuple[str, ...] = ()  # those of them that the request asks for
    warnings: tuple[str, ...] = ()
    replaced: tuple[str, ...] = ()  # the algorithms and metrics whose results it is to lose
    everywhere: tuple[str, ...] = ()  # the variables that all the store's finished runs must have, requested or not

    @property
    def to_fill_everywhere(self) -> list[str]:
        """The variables to fill in for all the store's finished runs, and not only for the requested ones."""
        return [name for name in self.to_fill if name in self.everywhere]

    def runs_to_complete(self, results: "Results", status: Array) -> Mask:
        """Return the finished runs that must have the variables in `to_fill_everywhere`.

        A run that has only the bound is among them only with `fill` or `fill_only`, since it would have to be solved.
        """
        done: Mask = status == Status.DONE
        if SOLVED in self.everywhere or not self.to_fill_everywhere:
            return done
        return done & ~results.unsolved(done)

    def replaced_runs(self, sweep: Sweep) -> Mask:
        """Return a sweep's runs of the replaced algorithms. The result broadcasts along the trials."""
        return sweep.cells.using("algorithm", self.replaced)[:, None]


def _needed_everywhere(study: Study, old: "Results", merged: Sweep) -> tuple[str, ...]:
    """Return the variables that the command compares on, since its table shows all the store; with `fill`, all.

    Runs that were never solved are left as they are, unless the command asks for them.
    """
    options = study.options
    compared = {options.report_metric or old.provenance.metric, options.stop.metric, options.tune.metric} - {SOLVED}
    return tuple(name for name in merged.variables.names if name in compared or options.fill or options.fill_only)


def _is_requested(name: str, sweep: Sweep) -> bool:
    """Return whether the sweep itself asks for a variable: a solve, its metrics, or what its keys switch on."""
    if name not in VARIABLES:
        return name in sweep.metrics
    switch = VARIABLES[name].needs
    return name == SOLVED or (switch in keys.SWITCHES and bool(sweep.fixed[str(switch)]))


def _warnings(study: Study, old: "Results", merged: Sweep) -> tuple[str, ...]:
    invocations = old.provenance.invocations
    found = []
    versions = sorted({each.versions["drapsweep"] for each in invocations} - {version()})
    if versions:
        found.append(
            f"{study.output} has runs from drapsweep version {', '.join(versions)}; this is {version()}. "
            "Solves may round otherwise, so a noisy run that is solved again may end elsewhere."
        )
    if "backend" not in merged.axes:
        backend = study.sweep.fixed["backend"]
        others = sorted({each.backend or backend for each in invocations} - {backend})
        if others:
            found.append(
                f"{study.output} has runs from backend={', '.join(others)}; new ones use backend={backend}. "
                "The two agree only to rounding."
            )
    return tuple(found)


def _as_stored(stored: Sweep, requested: Sweep) -> Sweep:
    """Return the request without the differences that are none: rounding, and a back end that is not swept."""
    requested = as_known_in(stored, requested)
    if (
        "backend" in stored.fixed.keys() & requested.fixed.keys()
        and requested.fixed["backend"] != stored.fixed["backend"]
    ):
        return dataclasses.replace(requested, fixed=requested.fixed | {"backend": stored.fixed["backend"]})
    return requested


def _is_same_store(stored: Sweep, merged: Sweep) -> bool:
    """Return whether two sweeps differ at most in how they word their filters, as a store and its study.yaml may."""
    if dataclasses.replace(merged, own_values=stored.own_values, excluded=stored.excluded) != stored:
        return False
    return merged == stored or np.array_equal(merged.layout.cell, stored.layout.cell)


def widened(
    stored: Sweep, requested: Sweep, output: Path, status: Callable[[], Array], replaced: Collection[str] = ()
) -> Sweep:
    """Return the sweep that a store must have, to hold a request too. It raises InputError if there is none.

    `status` reads that of the stored cells × trials. The `replaced` algorithms and metrics become the request's.
    """
    if requested.with_trials_of([stored]) == stored:
        merged = stored.with_trials_of([stored, requested])
    else:
        kept = np.where(stored.cells.using("algorithm", replaced)[:, None], Status.PENDING, status())
        is_done = (kept == Status.DONE).any(axis=1)
        check_edits(stored, requested, stored.cells.filter(is_done), output, replaced)
        started = stored.cells.filter(is_done | (kept == Status.FAILED).any(axis=1))
        parts = {f"{output} holds runs with": as_edited(stored, requested, replaced), "this command has": requested}
        check_compatible(parts)
        for difference in unswept_differences(parts):  # which is more often a mistake than a wish for a new axis
            raise difference.as_error()
        merged = union(parts, room=_ROOM, free_runs=_FREE_RUNS, needed=[started, requested.cells])
        check_size(merged)
        merged = without_old_values(merged, requested, replaced)
        if not (started.isin(merged.cells).all() and requested.cells.isin(merged.cells).all()):
            raise ConflictError(f"{output} holds runs that cannot share one dataset with this command's.")
    check_size(merged)
    check_dataset_names(merged)
    return stored if _is_same_store(stored, merged) else merged


def resumption(study: Study) -> Resumption:
    """Compare a request with its folder. This only reads, and raises InputError if the two cannot be joined."""
    store = existing_store(study.output)
    if store is None:
        if study.options.fill_only:
            raise InputError(f"fill_only=true needs a study's folder as output=, and {study.output} holds no study.")
        return Resumption(None, study.sweep, study.sweep)
    from drapsweep.pipeline.store.integrity import IntegrityCheck  # the plan of a new study needs no zarr
    from drapsweep.pipeline.store.results import Results

    old = Results(store)
    stored = (*old.sweep.choices["algorithm"], *old.sweep.metrics)
    replaced = tuple(name for name in study.options.recompute or () if name in stored)
    if replaced and old.sweep.solves and not study.sweep.solves:
        raise InputError(
            f"recompute={','.join(replaced)} would drop solved runs from {study.output}, and bound_only=true solves "
            "none in their place. Leave out one of the two."
        )
    status = functools.cache(lambda: IntegrityCheck(old).status)

    def join(asking: Study) -> tuple[Sweep, Sweep]:
        known = _as_stored(old.sweep, asking.sweep)
        return known, widened(old.sweep, known, study.output, status, replaced)

    try:
        requested, merged = join(study)
    except ConflictError as conflict:
        raise explain_conflict(study, old.sweep, conflict, join) from None
    incomplete = tuple(
        dict.fromkeys([*old.incomplete_in(merged), *(each for each in replaced if each in merged.metrics)])
    )
    everywhere = _needed_everywhere(study, old, merged)
    wanted = [name for name in incomplete if name in everywhere or _is_requested(name, study.sweep)]
    to_fill = tuple(filter(study.sweep.computes, wanted))
    return Resumption(old, requested, merged, incomplete, to_fill, _warnings(study, old, merged), replaced, everywhere)
