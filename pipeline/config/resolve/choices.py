"""A group's choice with its schema, which is the signature of its `_target_`."""

import hashlib
import inspect
import math
import pkgutil
import sys
import traceback
import typing
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from drapsweep.pipeline.config.compose.functions import packed
from drapsweep.pipeline.config.compose.tree import TARGET, Tree, target_of
from drapsweep.pipeline.config.parse.assignments import MISSING
from drapsweep.pipeline.config.parse.coercion import coerce, item_type, unannotated
from drapsweep.pipeline.study.keys import METRIC, RELAXATION
from drapsweep.pipeline.study.settings import FROM_PYTHON, Choice
from drapsweep.pipeline.study.values import Quoted, Value, element_of, format_value, is_number
from drapsweep.pipeline.study.variables import Better
from drapsweep.pipeline.worker import metrics
from drapsweep.pipeline.worker.usercode import Sources, collect, imported
from drapsweep.solver.errors import InputError, check_choice, suggestion
from drapsweep.solver.projection.scheme import Interval, Scheme, name_of, type_hints

# How many arguments a user's function gets in each group, before its own parameters.
_GIVEN = {"pupil": 1, "diversity": 1, "wavefront": 3, "noise": 2}


@dataclass(frozen=True)
class Signature:
    defaults: Mapping[str, Any]  # inspect.Parameter.empty where there is none
    hints: dict[str, Any]
    ranges: dict[str, Interval]
    takes_any: bool  # it has **keywords
    better: Value = None  # as a metric's function says


def _metric_defaults(function: Any, arguments: list[inspect.Parameter], given: Collection[str]) -> dict[str, Any]:
    call = f"{name_of(function)}({', '.join(each.name for each in arguments)})"
    offered = f"A metric is a function that names what it needs, among {', '.join(metrics.SUPPLIED)}."
    named = [each for each in arguments if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    for each in named:
        is_known = each.name in (*metrics.SUPPLIED, *given) or each.default is not each.empty
        if each.kind is each.POSITIONAL_ONLY or not is_known:
            nearest = suggestion(each.name, metrics.SUPPLIED, listed=False)
            raise InputError(f"{call} needs {each.name}, which it would not get. {offered} {nearest}".strip())
    if inspect.isclass(function) or not any(each.name in metrics.SUPPLIED for each in named):
        raise InputError(f"{call} is no metric. {offered}")
    return {each.name: each.default for each in named if each.name not in metrics.SUPPLIED}


def signature_of(group: str, function: Any, given: Collection[str]) -> Signature:
    """`given` are the parameters that the user has a value for."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        raise InputError(f"{function!r:.60} is no Python function or class: give one, or wrap it in one.") from None
    takes_any = any(each.kind is each.VAR_KEYWORD for each in arguments)
    hints = type_hints(function)
    if group == "algorithm":
        scheme = Scheme.of(function, given)
        ranges = {RELAXATION: Interval(-math.inf, math.inf), **scheme.ranges}
        return Signature(scheme.parameters, hints | {RELAXATION: float}, ranges, takes_any)
    if group == METRIC:
        better = getattr(function, "better", "lower")
        return Signature(_metric_defaults(function, arguments, given), hints, {}, takes_any, better)
    if not inspect.isclass(function):
        arguments = arguments[_GIVEN.get(group, 0) :]
    defaults = {each.name: each.default for each in arguments if each.kind is not each.VAR_KEYWORD}
    return Signature(defaults, hints | {"file": str}, {}, takes_any)


_FINGERPRINT_DIGITS = 16


@dataclass
class LoadedChoice:
    """A choice while a study is assembled: its `parameters` take the values that the user assigns."""

    name: str
    target: str
    parameters: dict[str, Value]
    hints: dict[str, Any]
    ranges: dict[str, Interval]  # of an algorithm's parameters
    sources: Sources
    fingerprint: str  # of a user's code; empty for ours
    pickle: bytes = b""  # of a function that was given as such
    better: Value = None  # of a metric

    @property
    def choice(self) -> Choice:
        return Choice(self.name, self.target, dict(self.parameters))

    def hint(self, parameter: str) -> Any:
        """The type of a parameter, or of an element of one; None if it has none."""
        name, index = element_of(parameter)
        hint = self.hints.get(name)
        return hint if index is None else item_type(unannotated(hint))

    def assign(self, parameter: str, value: Value) -> None:
        self.parameters = dict(self.choice.with_values({parameter: value}).parameters)

    def is_numeric(self, parameter: str) -> bool:
        return unannotated(self.hint(parameter)) in (int, float) or is_number(self.choice.get(parameter))

    def accepts(self, parameter: str, value: Value) -> bool:
        return parameter not in self.ranges or (is_number(value) and value in self.ranges[parameter])


class _Code(NamedTuple):
    signature: Signature
    sources: Sources
    fingerprint: str
    pickle: bytes = b""


def fingerprint_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_FINGERPRINT_DIGITS]


def _digest(text: str) -> str:
    return fingerprint_of(text.encode(errors="backslashreplace"))


def _code_fingerprint(target: Any, sources: Sources) -> str:
    texts = [text for _, (_, text) in sorted(sources.items())]
    installed_file = getattr(sys.modules.get(target.__module__), "__file__", None)
    if not texts and installed_file:
        texts = [Path(installed_file).read_bytes().hex()]
    return _digest("\0".join(texts))


def _import_error(target: str, error: BaseException, folder: Path) -> InputError:
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
    cause = f"{type(error).__name__}: {error}"
    if frames:
        cause += f" at {frames[-1].filename}, line {frames[-1].lineno}"
    fix = f"Write it as module.function, and put module.py in {folder}."
    if frames or isinstance(error, SyntaxError):
        fix = "Fix that file."
    return InputError(f"_target_ {target} cannot be imported ({cause}). {fix}")


def _inspected(group: str, target: str, given: Collection[str], folders: Sequence[Path]) -> _Code:
    """The target's signature, and the sources and the fingerprint of a user's."""
    if target.startswith("__main__"):
        raise InputError(
            f"workers cannot import _target_ {target}. Move it to a file in {folders[0]}, "
            "or give the function itself to run_study."
        )
    try:
        if target.startswith("drapsweep."):
            return _Code(signature_of(group, pkgutil.resolve_name(target), given), {}, "")
        sources = collect(target, folders)
        with imported(target, sources) as function:
            return _Code(signature_of(group, function, given), sources, _code_fingerprint(function, sources))
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise _import_error(target, error, folders[0]) from None


def _take_ranges(given: dict[str, Value], signature: Signature) -> dict[str, Interval]:
    """Remove each NAME_range from what an algorithm's file gives, unless the function takes that name itself."""
    ranges = {}
    for key in list(given):
        parameter = key.removesuffix("_range")
        is_range = parameter != key and parameter in signature.defaults and key not in signature.defaults
        if key == f"{RELAXATION}_range" or (is_range and not signature.takes_any):
            bounds = coerce(key, given.pop(key), tuple[float, ...])
            if len(bounds) != 2 or not bounds[0] <= bounds[1]:
                raise InputError(f"{key}={format_value(bounds)} cannot be used: give [lowest, highest].")
            ranges[parameter] = Interval(*bounds)
    return ranges


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, bool | int | float | str | None)


def _parameters(group: str, target: str, signature: Signature, given: dict[str, Value]) -> dict[str, Value]:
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
        if isinstance(value, str) and isinstance(signature.defaults.get(name), str):
            value = Quoted(value)  # it stays text, even if it looks like a number
        if value != MISSING and not left_at_none:
            parameters[name] = coerce(f"{group}.{name}", value, signature.hints.get(name))
    return parameters


def _loaded(group: str, name: str, target: str, code: _Code, given: dict[str, Value]) -> LoadedChoice:
    signature = code.signature
    ranges = signature.ranges
    better = None
    if group == "algorithm":
        ranges = ranges | _take_ranges(given, signature)
    if group == METRIC:
        better = format_value(given.pop("better", signature.better)).lower()
        check_choice("better", better, typing.get_args(Better))
    parameters = _parameters(group, target, signature, given)
    return LoadedChoice(
        name, target, parameters, signature.hints, ranges, code.sources, code.fingerprint, code.pickle, better
    )


def load_choice(
    tree: Tree, group: str, name: str, folders: Sequence[Path], assigned: Collection[str] = ()
) -> LoadedChoice:
    """`assigned` are the group's parameters that the study gives values."""
    if (function := tree.functions.get(group, {}).get(name)) is not None:
        try:
            signature = signature_of(group, function, assigned)
            package = packed(function)
            code = _Code(signature, {}, _digest(package.text), package.content)
            return _loaded(group, name, f"{FROM_PYTHON}{group}.{name}", code, {})
        except InputError as error:
            raise InputError(f'{group}s["{name}"]: {error}') from None
    path = tree.files[group][name]
    given = tree.choice(group, name)
    target = target_of(given)
    del given[TARGET]
    given.pop("_partial_", None)
    try:
        code = _inspected(group, target, [*given, *assigned], [path.parent.parent, path.parent, *folders])
        return _loaded(group, name, target, code, given)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
