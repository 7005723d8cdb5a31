"""What a study's folder already holds of a request."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.execution.conflicts import explain_conflict
from drapsweep.pipeline.store.blocks import BlockGrid
from drapsweep.pipeline.store.folder import existing_store
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.known import as_known_in
from drapsweep.pipeline.study.merge import ConflictError, merge
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.variables import VARIABLES
from drapsweep.pipeline.versions import version
from drapsweep.solver.arrays import Mask
from drapsweep.solver.errors import InputError

if TYPE_CHECKING:
    from drapsweep.pipeline.store.results import Results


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

    def replaced_runs(self, grid: BlockGrid) -> Mask:
        """Those of the replaced algorithms; it broadcasts along the trials."""
        return grid.cells.having("algorithm", list(self.replaced))[:, None]


def _switch(name: str) -> str | None:
    """The key that stores the variable for every run, if there is one."""
    needs = VARIABLES[name].needs
    return needs if needs in keys.SWITCHES else None


def _incomplete(old: "Results", merged: Sweep, replaced: tuple[str, ...]) -> tuple[str, ...]:
    added = [name for name in merged.variables.names if name not in old.held]
    ours = [name for name in added if name not in merged.metrics]
    for_old_runs = [name for name in ours if name in old.sweep.variables.names or _switch(name)]
    for_old_runs += [name for name in merged.metrics if name in added or name in replaced]
    return tuple(dict.fromkeys([*old.provenance.incomplete, *for_old_runs]))


def _needed_everywhere(study: Study, old: "Results", merged: Sweep) -> tuple[str, ...]:
    """Return the variables that the command compares on, since its table shows all the store; with `fill`, all."""
    options = study.options
    compared = (options.report_metric or old.provenance.metric, options.stop.metric, options.tune.metric)
    return tuple(name for name in merged.variables.names if name in compared or options.fill or options.fill_only)


def _is_requested(name: str, sweep: Sweep) -> bool:
    """Return whether the sweep itself asks for a variable: one of its metrics, or one that its keys switch on."""
    if name not in VARIABLES:
        return name in sweep.metrics
    switch = _switch(name)
    return bool(switch and sweep.fixed[switch])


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


def resumption(study: Study) -> Resumption:
    """It only reads, and raises InputError if the request cannot join what is there."""
    store = existing_store(study.output)
    if store is None:
        if study.options.fill_only:
            raise InputError(f"fill_only=true needs a study's folder as output=, and {study.output} holds no study.")
        return Resumption(None, study.sweep, study.sweep)
    from drapsweep.pipeline.store.integrity import IntegrityCheck
    from drapsweep.pipeline.store.results import Results  # the plan of a new study needs no zarr

    old = Results(store)
    stored = (*old.sweep.choices["algorithm"], *old.sweep.metrics)
    replaced = tuple(name for name in study.options.recompute or () if name in stored)
    status = functools.cache(lambda: IntegrityCheck(old).status)

    def join(asking: Study) -> tuple[Sweep, Sweep]:
        known = as_known_in(old.sweep, asking.sweep)
        return known, merge(old.grid.cells, known, study.output, status, replaced)

    try:
        requested, merged = join(study)
    except ConflictError as conflict:
        raise explain_conflict(study, old.sweep, conflict, join) from None
    incomplete = _incomplete(old, merged, replaced)
    everywhere = _needed_everywhere(study, old, merged)
    to_fill = tuple(name for name in incomplete if name in everywhere or _is_requested(name, study.sweep))
    return Resumption(old, requested, merged, incomplete, to_fill, _warnings(study, old, merged), replaced, everywhere)
