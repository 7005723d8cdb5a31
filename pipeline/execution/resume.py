"""What a study's folder already holds of a request."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.config.sweep import Sweep
from drapsweep.pipeline.plan.grid import Grid
from drapsweep.pipeline.plan.known import as_known_in
from drapsweep.pipeline.plan.merge import merge
from drapsweep.pipeline.schema import keys
from drapsweep.pipeline.schema.variables import VARIABLES
from drapsweep.pipeline.store.folder import existing_store
from drapsweep.pipeline.versions import version
from drapsweep.solver.arrays import Mask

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

    def replaced_runs(self, grid: Grid) -> Mask:
        """Those of the replaced algorithms; it broadcasts along the trials."""
        return grid.cells.having("algorithm", list(self.replaced))[:, None]


def _switch(name: str) -> str | None:
    """The key that stores the variable for every run, if there is one."""
    needs = VARIABLES[name].needs
    return needs if needs in keys.SWITCHES else None


def _incomplete(old: "Results", merged: Sweep, replaced: tuple[str, ...]) -> tuple[str, ...]:
    added = [name for name in merged.layout.names if name not in old.held]
    ours = [name for name in added if name not in merged.metrics]
    for_old_runs = [name for name in ours if name in old.sweep.layout.names or _switch(name)]
    for_old_runs += [name for name in merged.metrics if name in added or name in replaced]
    return tuple(dict.fromkeys([*old.provenance.incomplete, *for_old_runs]))


def _is_asked_for(name: str, study: Study) -> bool:
    """A race asks for its metric too, since it would take a blank for a failure."""
    if name not in VARIABLES:  # a user's, which only its code can give
        return name in study.sweep.metrics
    options = study.options
    switch = _switch(name)
    is_named = name in (options.tune.metric, options.stop.metric, options.report_metric)
    return options.fill or is_named or bool(switch and study.sweep.fixed[switch])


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
        return Resumption(None, study.sweep, study.sweep)
    from drapsweep.pipeline.store.results import Results  # the plan of a new study needs no zarr
    from drapsweep.pipeline.store.survey import Survey

    old = Results(store)
    requested = as_known_in(old.sweep, study.sweep)
    stored = (*old.sweep.choices["algorithm"], *old.sweep.metrics)
    replaced = tuple(name for name in study.options.recompute or () if name in stored)
    merged = merge(old.grid.cells, requested, study.output, lambda: Survey(old).status, replaced)
    incomplete = _incomplete(old, merged, replaced)
    to_fill = tuple(name for name in incomplete if _is_asked_for(name, study))
    return Resumption(old, requested, merged, incomplete, to_fill, _warnings(study, old, merged), replaced)
