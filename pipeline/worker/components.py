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
from collections.abc import Hashable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.settings import ConditionSpec, MethodSpec
from drapsweep.pipeline.study.values import Value, map_strings
from drapsweep.pipeline.worker.data_files import AttachedFile, FileKey, file_key
from drapsweep.pipeline.worker.usercode import Sources, import_target, unpickle_function
from drapsweep.solver.arrays import Array
from drapsweep.solver.data_file import DataFile
from drapsweep.solver.errors import InputError, describe_value
from drapsweep.solver.method.definition import Method
from drapsweep.solver.model.maps import map_values
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.options import Options
from drapsweep.solver.projection.scheme import Component, MethodStage, Scheme
from drapsweep.solver.simulation.stack import Instruments, Simulator, is_per_trial

# Each thread caches its latest instruments, because their tables are slow to compute. These are the cache's limits.
_MAX_CACHED_INSTRUMENTS = 16
_MAX_CACHED_DIVERSITY_BYTES = 32 << 20
_thread = threading.local()
_resolve_built_in = functools.cache(pkgutil.resolve_name)  # every trial builds several components

_InstrumentCache = dict[Hashable, tuple[Instruments, bool]]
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
        if choice.is_built_in:
            return contextlib.nullcontext(_resolve_built_in(choice.target))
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
        bound = functools.partial(target, **parameters)
        # A function may have the optional attributes of its protocol, as a class's instance does.
        vars(bound).update({name: each for name, each in getattr(target, "__dict__", {}).items() if name[0] != "_"})
        return bound


def build_optics(choice: Choice, attachments: Attachments) -> Optics:
    """Return the optics that a choice's class or function builds."""
    built = build_choice(choice, attachments)
    optics = built() if callable(built) else built
    if not isinstance(optics, Optics):
        raise InputError(f"optics={choice.name} gave {describe_value(optics)}: return a drapsweep.solver.Optics.")
    return optics


@functools.cache
def _builtin_scheme(group: str, target: str, parameter_names: frozenset[str]) -> Scheme:
    """Return the `Scheme` of a built-in part of a method, given the names of the parameters that it is passed."""
    return Scheme.from_callable(pkgutil.resolve_name(target), parameter_names, group)


@dataclass(frozen=True, eq=False)
class _KeyedComponent:
    """A component that a key names. It is equal only to itself, whatever a user's class says about equality."""

    choice: Choice
    component: Any

    def __call__(self, *arguments: Any) -> Any:
        return self.component(*arguments)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.component, name)


def _stage_options(options: Options, own: Mapping[str, Value], keyed: Mapping[str, _KeyedComponent]) -> Options:
    """Return the options that a stage runs under: the method's, with the stage's `own` keys in their place.

    `keyed` has the components that take the place of their names, by key.
    """
    if not (own or keyed):
        return options
    values = {name: keys.KEYS[name].value_in(options) for name in keys.NAMES[keys.KeyRole.METHOD]} | dict(own)
    components = {key: each for key, each in keyed.items() if values[key] == each.choice.name}
    return keys.build_options(Options, values | components)


@contextlib.contextmanager
def open_method(spec: MethodSpec, attachments: Attachments, shared: Method | None = None) -> Iterator[Method]:
    """Yield the solver's method for these settings. A user's modules are imported afresh for the `with` block.

    `shared` is an open method with the same `prefix_key`. Its preprocessor, its start, and the code and the constraint
    of its first stage are then used again.
    """
    with contextlib.ExitStack() as imports:

        def open_part(group: str, choice: Choice, scheme: Scheme | None = None) -> tuple[Scheme, Mapping[str, Any]]:
            parameters = copy.deepcopy(attachments.with_paths(choice).parameters)
            if choice.is_built_in:
                scheme = _builtin_scheme(group, choice.target, frozenset(parameters))
            elif scheme is None:
                target = imports.enter_context(attachments.import_choice(choice))
                scheme = Scheme.from_callable(target, parameters, group)
            return scheme, parameters

        preprocess = shared.preprocess if shared else Component(*open_part("preprocess", spec.preprocess))
        start = shared.start if shared else Component(*open_part("start", spec.start))
        keyed = {
            keys.KEYED_GROUPS[group]: _KeyedComponent(choice, build_choice(choice, attachments))
            for group, choice in spec.keyed_choices.items()
        }
        # Steps can be shared only if they have the very same constraint.
        if shared and isinstance(constraint := shared.stages[0].options.constraint, _KeyedComponent):
            keyed["constraint"] = constraint
        stages: list[MethodStage] = []
        for stage in spec.algorithm.resolved_stages:
            part = open_part("algorithm", stage.choice, shared.stages[0].scheme if shared and not stages else None)
            options = _stage_options(spec.options, stage.options, keyed)
            stages.append(MethodStage(*part, options, stage.options.get("iterations")))
        yield Method(tuple(stages), _stage_options(spec.options, {}, keyed), preprocess, start)


def _is_cache_too_large(cache: _InstrumentCache) -> bool:
    size = sum(instruments.stated.diversity.nbytes for instruments, _ in cache.values())
    return len(cache) > _MAX_CACHED_INSTRUMENTS or size > _MAX_CACHED_DIVERSITY_BYTES


def _get_instruments(condition: ConditionSpec, attachments: Attachments) -> tuple[Instruments, bool]:
    """Return a condition's instruments, and whether its diversity is drawn for each trial. Each thread caches both."""
    parts = (condition.optics, condition.pupil, condition.diversity)
    choices = tuple((part.target, part.identity) for part in parts)
    key = (choices, dataclasses.replace(condition.options, seed=0), attachments.fingerprint)
    cache: _InstrumentCache = vars(_thread).setdefault("instruments", {})
    entry = cache.pop(key, None)
    if entry is None:
        pupil, diversity = (build_choice(part, attachments) for part in parts[1:])
        instruments = condition.options.build_instruments(build_optics(condition.optics, attachments), pupil, diversity)
        entry = instruments, is_per_trial(diversity)
    cache[key] = entry  # the most recently used entry comes last
    while len(cache) > 1 and _is_cache_too_large(cache):
        del cache[next(iter(cache))]
    return entry


def build_simulator(condition: ConditionSpec, attachments: Attachments) -> Simulator:
    """Return the simulator of a condition's image stacks."""
    instruments, is_redrawn = _get_instruments(condition, attachments)
    redraw = None
    if is_redrawn:
        redraw = functools.partial(condition.options.redraw_diversity, build_choice(condition.diversity, attachments))
    wavefront, noise, amplitude = (
        build_choice(part, attachments) for part in (condition.wavefront, condition.noise, condition.amplitude)
    )
    options = condition.options
    return Simulator(options.seed, *instruments, wavefront, noise, amplitude, redraw, options.model_error)
