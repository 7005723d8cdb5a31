"""Builders of the solver's objects, such as methods and simulators, from a study's plain settings.

A choice is one option of a config group, such as `noise=paper`. Its target is the dotted name of a function or class,
and its parameters are the arguments for that target.
"""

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
from typing import Any, TypeVar

from drapsweep.pipeline.study.settings import Choice, ConditionSpec, MethodSpec
from drapsweep.pipeline.study.values import map_strings
from drapsweep.pipeline.worker.data_files import AttachedFile, FileKey, file_key
from drapsweep.pipeline.worker.usercode import Sources, import_target, unpickle_function
from drapsweep.solver.arrays import Array
from drapsweep.solver.data_file import DataFile
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.model.maps import map_values
from drapsweep.solver.projection.scheme import Method, Scheme
from drapsweep.solver.simulation.stack import Simulator

# Each thread caches its latest instruments, because their tables are slow to compute. These are the cache's limits.
_MAX_CACHED_INSTRUMENTS = 16
_MAX_CACHED_DIVERSITY_BYTES = 32 << 20
_thread = threading.local()

Instruments = tuple[Instrument, Instrument]  # the stated instrument, which the solver is given, and the true one
_ChoiceT = TypeVar("_ChoiceT", bound=Choice)


@dataclass(frozen=True)
class Attachments:
    """The user's code and data files that workers need.

    They are sent with each task, so workers need no shared file system. Only `files` may be large, so a task has their
    paths and hashes, and a worker asks for those that it lacks: see `data_files`.
    """

    code: dict[str, Sources] = field(default_factory=dict)  # the source files of each target
    arrays: dict[str, Array] = field(default_factory=dict)  # by file name, as the user wrote it
    fingerprint: str = ""  # changes with the code and the files, and is part of the key of cached instruments
    pickles: dict[str, bytes] = field(default_factory=dict)  # the functions given as Python objects, by target
    # The kinds of warning about the files that have been logged, so that each is logged once. A search in `tune` checks
    # the files again at every step.
    warned: set[str] = field(default_factory=set)
    files: dict[FileKey, AttachedFile] = field(default_factory=dict)  # the files that `DataFile` parameters name

    def import_choice(self, choice: Choice) -> AbstractContextManager[Any]:
        """Return a context manager that gives the choice's function or class.

        Code that is attached here is loaded afresh each time.
        """
        if choice.is_from_python:
            return contextlib.nullcontext(unpickle_function(self.pickles[choice.target]))
        return import_target(choice.target, self.code.get(choice.target, {}))

    def with_paths(self, choice: _ChoiceT) -> _ChoiceT:
        """Return the choice as its function must get it, with each data file's name replaced by its path here."""
        if not self.files:
            return choice

        def locate(parameter: str, text: str) -> str | DataFile:
            file = self.files.get(file_key(choice, parameter, text))
            return DataFile(file.path) if file else text

        parameters = {
            name: map_strings(value, functools.partial(locate, name)) for name, value in choice.parameters.items()
        }
        return dataclasses.replace(choice, parameters=parameters)


def build_choice(choice: Choice, attachments: Attachments) -> Any:
    """Return an instance of the choice's class, or the choice's function with its parameters bound."""
    choice = attachments.with_paths(choice)
    parameters = dict(choice.parameters)
    for name, value in choice.parameters.items():
        if name == "file" and not isinstance(value, DataFile):
            picture = attachments.arrays[value]
            parameters[name] = picture if choice.is_built_in else map_values(picture)
        elif isinstance(value, list):
            parameters[name] = tuple(value)
    with attachments.import_choice(choice) as target:
        if inspect.isclass(target):
            return target(**parameters)
        return functools.partial(target, **parameters)


@functools.cache
def _builtin_scheme(target: str, parameter_names: frozenset[str]) -> Scheme:
    """Return the `Scheme` of a built-in algorithm, given the names of the parameters that it is passed."""
    return Scheme.from_callable(pkgutil.resolve_name(target), parameter_names)


@contextlib.contextmanager
def open_method(spec: MethodSpec, attachments: Attachments) -> Iterator[Method]:
    """Yield the solver's method for these settings. A user's modules are imported afresh for the `with` block."""
    algorithm = spec.algorithm
    parameters = copy.deepcopy(attachments.with_paths(algorithm).parameters)
    if algorithm.is_built_in:
        yield Method(_builtin_scheme(algorithm.target, frozenset(parameters)), parameters, spec.options)
        return
    with attachments.import_choice(algorithm) as target:
        yield Method(Scheme.from_callable(target, parameters), parameters, spec.options)


def _is_cache_too_large(cache: dict[Hashable, Instruments]) -> bool:
    size = sum(stated.diversity.nbytes for stated, _ in cache.values())
    return len(cache) > _MAX_CACHED_INSTRUMENTS or size > _MAX_CACHED_DIVERSITY_BYTES


def _get_instruments(condition: ConditionSpec, attachments: Attachments) -> Instruments:
    """Return the stated and the true instrument of a condition, from this thread's cache if they are there."""
    parts = (condition.optics, condition.pupil, condition.diversity)
    choices = tuple((part.target, part.identity) for part in parts)
    key = (choices, dataclasses.replace(condition.options, seed=0), attachments.fingerprint)
    cache: dict[Hashable, Instruments] = vars(_thread).setdefault("instruments", {})
    pair = cache.pop(key, None) or condition.options.build_instruments(
        *(build_choice(part, attachments) for part in parts)
    )
    cache[key] = pair  # the most recently used entry comes last
    while len(cache) > 1 and _is_cache_too_large(cache):
        del cache[next(iter(cache))]
    return pair


def build_simulator(condition: ConditionSpec, attachments: Attachments) -> Simulator:
    """Return the simulator of a condition's image stacks."""
    stated, true = _get_instruments(condition, attachments)
    wavefront = build_choice(condition.wavefront, attachments)
    noise = build_choice(condition.noise, attachments)
    return Simulator(condition.options.seed, stated, true, wavefront, noise)
