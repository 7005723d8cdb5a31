"""From settings to the solver's objects."""

import contextlib
import copy
import dataclasses
import functools
import inspect
import pkgutil
import threading
from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

from drapsweep.pipeline.study.settings import Choice, ConditionSpec, MethodSpec
from drapsweep.pipeline.worker.usercode import Sources, imported, unpickled
from drapsweep.solver.arrays import Array
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.model.maps import values_of
from drapsweep.solver.projection.scheme import Method, Scheme
from drapsweep.solver.simulation.stack import Simulator

_INSTRUMENTS_KEPT = 16  # by each thread, since their tables take a while to make
_DIVERSITY_BYTES_KEPT = 32 << 20
_thread = threading.local()

Instruments = tuple[Instrument, Instrument]  # the stated and the true one


@dataclass(frozen=True)
class Attachments:
    """What workers need of the user's files. It travels with the tasks, so they need no shared file system."""

    code: dict[str, Sources] = field(default_factory=dict)  # by target
    arrays: dict[str, Array] = field(default_factory=dict)  # by file name, as the user wrote it
    fingerprint: str = ""
    pickles: dict[str, bytes] = field(default_factory=dict)  # by target, of the functions that were given as such
    warned: set[str] = field(default_factory=set)  # about the files, since a search checks them again at every step

    def imported(self, choice: Choice) -> AbstractContextManager[Any]:
        if choice.is_from_python:
            return contextlib.nullcontext(unpickled(self.pickles[choice.target]))
        return imported(choice.target, self.code.get(choice.target, {}))


def build(choice: Choice, attachments: Attachments) -> Any:
    """A choice's class built from its parameters, or its function with them bound."""
    parameters = dict(choice.parameters)
    for name, value in choice.parameters.items():
        if name == "file":
            picture = attachments.arrays[value]
            parameters[name] = picture if choice.is_ours else values_of(picture)
        elif isinstance(value, list):
            parameters[name] = tuple(value)
    with attachments.imported(choice) as target:
        if inspect.isclass(target):
            return target(**parameters)
        return functools.partial(target, **parameters)


@functools.cache
def _our_scheme(target: str, given: frozenset[str]) -> Scheme:
    return Scheme.of(pkgutil.resolve_name(target), given)


@contextlib.contextmanager
def method_of(spec: MethodSpec, attachments: Attachments) -> Iterator[Method]:
    """Inside, the user's modules are imported afresh."""
    algorithm = spec.algorithm
    parameters = copy.deepcopy(algorithm.parameters)
    if algorithm.is_ours:
        yield Method(_our_scheme(algorithm.target, frozenset(parameters)), parameters, spec.options)
        return
    with attachments.imported(algorithm) as target:
        yield Method(Scheme.of(target, parameters), parameters, spec.options)


def _too_many(kept: dict[Hashable, Instruments]) -> bool:
    size = sum(stated.diversity.nbytes for stated, _ in kept.values())
    return len(kept) > _INSTRUMENTS_KEPT or size > _DIVERSITY_BYTES_KEPT


def _instruments(condition: ConditionSpec, attachments: Attachments) -> Instruments:
    parts = (condition.optics, condition.pupil, condition.diversity)
    choices = tuple((part.target, part.identity) for part in parts)
    key = (choices, dataclasses.replace(condition.options, seed=0), attachments.fingerprint)
    kept: dict[Hashable, Instruments] = vars(_thread).setdefault("instruments", {})
    pair = kept.pop(key, None) or condition.options.instruments(*(build(part, attachments) for part in parts))
    kept[key] = pair  # the latest comes last
    while len(kept) > 1 and _too_many(kept):
        del kept[next(iter(kept))]
    return pair


def simulator_of(condition: ConditionSpec, attachments: Attachments) -> Simulator:
    stated, true = _instruments(condition, attachments)
    wavefront = build(condition.wavefront, attachments)
    noise = build(condition.noise, attachments)
    return Simulator(condition.options.seed, stated, true, wavefront, noise)
