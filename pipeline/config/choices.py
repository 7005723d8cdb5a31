"""A group's choice with its schema, which is the signature of its `_target_`."""

import hashlib
import inspect
import math
import pkgutil
import sys
import traceback
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from drapsweep.pipeline.config.tree import Tree
from drapsweep.pipeline.config.values import coerce, is_number, shown, unannotated
from drapsweep.pipeline.schema.keys import RELAXATION
from drapsweep.pipeline.schema.settings import Choice, Value
from drapsweep.pipeline.worker.usercode import Sources, collect, imported
from drapsweep.solver.errors import InputError, suggestion
from drapsweep.solver.moved import current_target
from drapsweep.solver.projection.scheme import Interval, Scheme, type_hints

MISSING = "???"  # Hydra's mark of a value that must be given
FINGERPRINT_DIGITS = 16
# How many arguments a user's function gets in each group, before its own parameters.
_GIVEN = {"pupil": 1, "diversity": 1, "wavefront": 3, "noise": 2}


@dataclass
class Loaded:
    """A choice while a study is assembled: its `parameters` take the values that the user assigns."""

    name: str
    target: str
    parameters: dict[str, Value]
    hints: dict[str, Any]
    ranges: dict[str, Interval]  # of an algorithm's parameters
    sources: Sources
    fingerprint: str  # of a user's code; empty for ours

    @property
    def choice(self) -> Choice:
        return Choice(self.name, self.target, dict(self.parameters))

    def is_numeric(self, parameter: str) -> bool:
        return unannotated(self.hints.get(parameter)) in (int, float) or is_number(self.parameters[parameter])

    def accepts(self, parameter: str, value: Value) -> bool:
        return parameter not in self.ranges or (is_number(value) and value in self.ranges[parameter])


@dataclass(frozen=True)
class _Signature:
    defaults: Mapping[str, Any]  # inspect.Parameter.empty where there is none
    hints: dict[str, Any]
    ranges: dict[str, Interval]
    takes_any: bool  # it has **keywords


def _signature(group: str, function: Any) -> _Signature:
    arguments = list(inspect.signature(function).parameters.values())
    takes_any = any(each.kind is each.VAR_KEYWORD for each in arguments)
    hints = type_hints(function)
    if group == "algorithm":
        scheme = Scheme.of(function)
        ranges = {RELAXATION: Interval(-math.inf, math.inf), **scheme.ranges}
        return _Signature(scheme.parameters, hints | {RELAXATION: float}, ranges, takes_any)
    if not inspect.isclass(function):
        arguments = arguments[_GIVEN.get(group, 0) :]
    defaults = {each.name: each.default for each in arguments if each.kind is not each.VAR_KEYWORD}
    return _Signature(defaults, hints | {"file": str}, {}, takes_any)


def _fingerprint(target: Any, sources: Sources) -> str:
    texts = [text for _, (_, text) in sorted(sources.items())]
    installed_file = getattr(sys.modules.get(target.__module__), "__file__", None)
    if not texts and installed_file:
        texts = [Path(installed_file).read_bytes().hex()]
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:FINGERPRINT_DIGITS]


def _import_error(target: str, error: BaseException, folder: Path) -> InputError:
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
    cause = f"{type(error).__name__}: {error}"
    if frames:
        cause += f" at {frames[-1].filename}, line {frames[-1].lineno}"
    fix = f"Write it as module.function, and put module.py in {folder}."
    if frames or isinstance(error, SyntaxError):
        fix = "Fix that file."
    return InputError(f"_target_ {target} cannot be imported ({cause}). {fix}")


def _inspected(group: str, target: str, folders: Sequence[Path]) -> tuple[_Signature, Sources, str]:
    """The target's signature, and the sources and the fingerprint of a user's."""
    if target.startswith("__main__"):
        raise InputError(f"workers cannot import _target_ {target}. Move it to a file in {folders[0]}.")
    try:
        if target.startswith("drapsweep."):
            return _signature(group, pkgutil.resolve_name(target)), {}, ""
        sources = collect(target, folders)
        with imported(target, sources) as function:
            return _signature(group, function), sources, _fingerprint(function, sources)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise _import_error(target, error, folders[0]) from None


def _take_ranges(given: dict[str, Value], signature: _Signature) -> dict[str, Interval]:
    """Remove each NAME_range from what an algorithm's file gives, unless the function takes that name itself."""
    ranges = {}
    for key in list(given):
        parameter = key.removesuffix("_range")
        is_range = parameter != key and parameter in signature.defaults and key not in signature.defaults
        if key == f"{RELAXATION}_range" or (is_range and not signature.takes_any):
            bounds = coerce(key, given.pop(key), tuple[float, ...])
            if len(bounds) != 2 or not bounds[0] <= bounds[1]:
                raise InputError(f"{key}={shown(bounds)} cannot be used: give [lowest, highest].")
            ranges[parameter] = Interval(*bounds)
    return ranges


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, bool | int | float | str | None)


def _parameters(group: str, target: str, signature: _Signature, given: dict[str, Value]) -> dict[str, Value]:
    """The function's defaults, under the file's values. A default that no file could hold is no key."""
    for name in given:
        if name not in signature.defaults and not signature.takes_any:
            fix = suggestion(name, signature.defaults) if signature.defaults else "Remove it."
            raise InputError(f"{target} has no parameter {name}. {fix}")
    parameters: dict[str, Value] = {}
    for name, default in signature.defaults.items():
        if default is inspect.Parameter.empty:
            parameters[name] = MISSING
        elif _is_plain(default):
            parameters[name] = list(default) if isinstance(default, tuple) else default
    parameters |= given
    for name, value in parameters.items():
        left_at_none = value is None and name not in given
        if value != MISSING and not left_at_none:
            parameters[name] = coerce(f"{group}.{name}", value, signature.hints.get(name))
    return parameters


def load_choice(tree: Tree, group: str, name: str, folders: Sequence[Path]) -> Loaded:
    path = tree.files[group][name]
    given = tree.choice(group, name)
    target = current_target(str(given.pop("_target_")).replace(":", "."))
    given.pop("_partial_", None)
    try:
        signature, sources, fingerprint = _inspected(group, target, [path.parent.parent, path.parent, *folders])
        ranges = signature.ranges
        if group == "algorithm":
            ranges = ranges | _take_ranges(given, signature)
        parameters = _parameters(group, target, signature, given)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Loaded(name, target, parameters, signature.hints, ranges, sources, fingerprint)
