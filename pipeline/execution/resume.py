"""What a study's folder already holds of a request."""

from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.config.keys import GROUPS
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.config.sweep import Sweep
from drapsweep.pipeline.plan.merge import merge, with_backend_of
from drapsweep.pipeline.store.folder import existing_store
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.variables import Status
from drapsweep.pipeline.versions import version


@dataclass(frozen=True)
class Resumption:
    old: Results | None
    requested: Sweep  # as it is known in the store
    merged: Sweep  # what the store must hold
    notes: tuple[str, ...] = ()


def _has_results(results: Results, name: str) -> bool:
    done, (group, _, choice) = results.status() == Status.DONE, name.partition("=")
    if group == "algorithm":
        done = done[np.array([cell.settings[group]["name"] == choice for cell in results.grid.sweep.methods])]
    elif group in GROUPS:
        done = done[:, np.array([cell.settings[group]["name"] == choice for cell in results.grid.sweep.conditions])]
    return bool(done.any())


def resumption(study: Study) -> Resumption:
    """It only reads, and raises InputError if the request cannot join what is there."""
    if (path := existing_store(study.output)) is None:
        return Resumption(None, study.sweep, study.sweep)
    old = Results(path)
    requested = with_backend_of(old.grid.sweep, study.sweep)
    merged = merge(old.grid.sweep, requested, study.output, lambda name: _has_results(old, name))
    invocations, backend = old.attributes.get("invocations", []), study.sweep.fixed.get("backend")
    notes = []
    written = {each["versions"]["drapsweep"] for each in [old.attributes, *invocations]}
    if others := sorted(written - {version()}):
        notes.append(f"{study.output} has runs from drapsweep version {', '.join(others)}; this is {version()}.")
    if (
        backend
        and "backend" not in merged.axes
        and (others := sorted({each["backend"] or backend for each in invocations} - {backend}))
    ):
        notes.append(
            f"{study.output} has runs from backend={', '.join(others)}; new ones use backend={backend}. "
            "The two agree only to rounding."
        )
    return Resumption(old, requested, merged, tuple(notes))
