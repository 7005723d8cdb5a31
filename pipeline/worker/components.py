"""From resolved settings to the solver's objects."""

import contextlib
import copy
import functools
import inspect
import json
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from drapsweep.pipeline.worker.usercode import Sources, imported
from drapsweep.solver.arrays import Array
from drapsweep.solver.instrument import Instrument
from drapsweep.solver.method import Method, Refinement
from drapsweep.solver.scheme import Scheme
from drapsweep.solver.simulation.stack import ModelError, Simulator

# A key's value; for a group, a mapping of the choice's `name`, its `_target_` and its parameters.
Settings = Mapping[str, Any]

_INSTRUMENT_BYTES = 32 << 20  # of diversity phases that a worker keeps ready
_thread = threading.local()


@dataclass(frozen=True)
class Attachments:
    """What workers need of the user's files. It travels with the tasks, so they need no shared file system."""

    code: dict[str, Sources] = field(default_factory=dict)  # by target
    arrays: dict[str, Array] = field(default_factory=dict)  # by file name, as the user wrote it
    fingerprint: str = ""


def parameters_of(choice: Settings) -> dict[str, Any]:
    return {key: value for key, value in choice.items() if key not in ("name", "_target_")}


def section(settings: Settings, name: str) -> dict[str, Any]:
    """The keys under `name.`, without that prefix."""
    return {key.removeprefix(f"{name}."): value for key, value in settings.items() if key.startswith(f"{name}.")}


def build(choice: Settings, attachments: Attachments) -> Any:
    """A choice's class built from its parameters, or its function with them bound."""
    parameters: dict[str, Any] = {
        key: tuple(value) if isinstance(value, list) else value for key, value in parameters_of(choice).items()
    }
    if "file" in parameters:
        parameters["file"] = attachments.arrays[choice["file"]]
    with imported(choice["_target_"], attachments.code.get(choice["_target_"], {})) as target:
        return target(**parameters) if inspect.isclass(target) else functools.partial(target, **parameters)


@contextlib.contextmanager
def method_of(settings: Settings, attachments: Attachments) -> Iterator[Method]:
    algorithm = settings["algorithm"]
    keys = ("iterations", "polish", "constraint", "backend", "tolerance", "epsilon", "divergence")
    with imported(algorithm["_target_"], attachments.code.get(algorithm["_target_"], {})) as target:
        options = {key: settings[key] for key in keys if key in settings}
        yield Method(Scheme.of(target), copy.deepcopy(parameters_of(algorithm)), **options)


def refinement_of(settings: Settings) -> Refinement:
    return Refinement(**section(settings, "refinement"))


def _instruments(condition: Settings, attachments: Attachments) -> tuple[Instrument, Instrument]:
    """The stated and the true instrument. Each thread keeps its latest, since their tables take a while to make."""
    errors, parts = section(condition, "model_error"), [condition[group] for group in ("optics", "pupil", "diversity")]
    key = json.dumps([errors, parts, attachments.fingerprint])
    kept: dict[str, tuple[Instrument, Instrument]] = vars(_thread).setdefault("instruments", {})
    pair = kept.pop(key, None) or ModelError(**errors).instruments(*(build(part, attachments) for part in parts))
    kept[key] = pair
    while len(kept) > 1 and (
        len(kept) > 16 or sum(each[0].diversity.nbytes for each in kept.values()) > _INSTRUMENT_BYTES
    ):
        del kept[next(iter(kept))]
    return pair


def simulator_of(condition: Settings, attachments: Attachments) -> Simulator:
    wavefront, noise = (build(condition[group], attachments) for group in ("wavefront", "noise"))
    return Simulator(condition["seed"], *_instruments(condition, attachments), wavefront, noise)
