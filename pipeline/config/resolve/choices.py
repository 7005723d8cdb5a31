"""The loading of a choice, such as `algorithm=drap`, with the names, types and defaults of its parameters.

Those come from the signature of the function or class that the choice's file names as its `_target_`. For a user's own
code, loading also collects the source files for the workers, and a fingerprint, which is a hash of that code.
"""

import dataclasses
import inspect
import json
import math
import pkgutil
import sys
import traceback
import typing
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from drapsweep.pipeline.config.compose.functions import argument_name, pack_function
from drapsweep.pipeline.config.compose.tree import TARGET, ConfigTree, target_path
from drapsweep.pipeline.config.parse.assignments import MISSING
from drapsweep.pipeline.config.parse.coercion import coerce
from drapsweep.pipeline.config.parse.formatting import format_as_typed
from drapsweep.pipeline.config.resolve.file_parameters import file_parameter_hints, path_as_text
from drapsweep.pipeline.config.resolve.loaded_choice import LoadedChoice
from drapsweep.pipeline.config.resolve.stages import load_stages
from drapsweep.pipeline.study.choice import FROM_PYTHON
from drapsweep.pipeline.study.keys import METHOD_GROUPS, METRIC, RELAXATION
from drapsweep.pipeline.study.values import QuotedText, Value, format_value
from drapsweep.pipeline.study.variables import Better
from drapsweep.pipeline.worker import metrics
from drapsweep.pipeline.worker.data_files import compute_fingerprint
from drapsweep.pipeline.worker.usercode import Sources, collect_sources, import_target
from drapsweep.solver.errors import InputError, check_choice, format_suggestion
from drapsweep.solver.model.optics import FNumberOptics, Optics
from drapsweep.solver.projection.scheme import SIGNATURE_HELP_BY_GROUP, Interval, Scheme, callable_name, type_hints
from drapsweep.solver.protocols import keyword_only_arguments

# For each of these groups: the arguments that drapsweep passes to a user's function by position, before its own
# parameters, and what the function returns.
_CALLS = {
    "pupil": (("optics",), "the amplitude, N × N"),
    "diversity": (("optics",), "the phases, planes × N × N"),
    "wavefront": (("optics", "aperture", "rng"), "the phase, N × N"),
    "amplitude": (("optics", "aperture", "rng"), "the factor on the pupil's amplitude, N × N"),
    "noise": (("images", "rng"), "the noisy images"),
    "constraint": (("field", "amplitude"), "the nearest allowed field, N × N"),
    "likelihood": (("z",), "the cost −log p(z) and its derivative"),
    "basis": (("optics", "pupil", "segments", "count"), "the modes, modes × N × N"),
}
_OPTICS, _F_NUMBER_OPTICS = (f"{each.__module__}.{each.__name__}" for each in (Optics, FNumberOptics))
# The keyword-only argument that a group's function is also given, if that argument has no value of its own.
_OPTIONAL_ARGUMENTS = {"diversity": "rng", "wavefront": "segments"}


def _describe_call(group: str) -> str:
    names, result = _CALLS[group]
    text = f"A function for {group} has the signature f({', '.join(names)}), and returns {result}."
    if optional := _OPTIONAL_ARGUMENTS.get(group):
        text += f" To be given {optional} too, write f({', '.join(names)}, *, {optional})."
    return text


# A description of the expected signature, for each group whose functions drapsweep calls.
SIGNATURES = SIGNATURE_HELP_BY_GROUP | {group: _describe_call(group) for group in _CALLS}


@dataclass(frozen=True)
class TargetSignature:
    """What the signature of a choice's function or class says about its parameters."""

    defaults: Mapping[str, Any]  # inspect.Parameter.empty for a parameter that has no default
    hints: dict[str, Any]
    ranges: dict[str, Interval]  # the values that each parameter of an algorithm accepts
    has_var_keywords: bool  # whether the function has a **kwargs parameter
    better: Value = None  # for a metric, whether "lower" or "higher" is better, as its function declares
    file_parameters: tuple[str, ...] = ()  # the parameters that name data files
    declares_cost: bool = False


def _metric_defaults(function: Any, arguments: list[inspect.Parameter], given: Collection[str]) -> dict[str, Any]:
    """Return the defaults of a metric's own parameters, which are those that drapsweep does not supply.

    Raise InputError if the function is not a valid metric.
    """
    call = f"{callable_name(function)}({', '.join(each.name for each in arguments)})"
    offered = (
        f"A metric is a function whose parameters name what it needs, among {', '.join(metrics.METRIC_ARGUMENTS)}."
    )
    named = [each for each in arguments if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    for each in named:
        is_known = each.name in (*metrics.METRIC_ARGUMENTS, *given) or each.default is not each.empty
        if each.kind is each.POSITIONAL_ONLY or not is_known:
            nearest = format_suggestion(each.name, metrics.METRIC_ARGUMENTS, list_all=False)
            raise InputError(f"{call} needs {each.name}, which it would not get. {offered} {nearest}".strip())
    if inspect.isclass(function) or not any(each.name in metrics.METRIC_ARGUMENTS for each in named):
        raise InputError(f"{call} is not a metric. {offered}")
    return {each.name: each.default for each in named if each.name not in metrics.METRIC_ARGUMENTS}


def _read_parameters(group: str, function: Any, given: Collection[str]) -> TargetSignature:
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        raise InputError(
            f"{function!r:.60} is not a Python function or class: give one, or wrap it in a function."
        ) from None
    has_var_keywords = any(each.kind is each.VAR_KEYWORD for each in arguments)
    hints = type_hints(function)
    if group in METHOD_GROUPS:
        scheme = Scheme.from_callable(function, given, group)
        ranges = dict(scheme.ranges)
        if group == "algorithm":
            ranges.setdefault(RELAXATION, Interval(-math.inf, math.inf))
            hints[RELAXATION] = float
        return TargetSignature(scheme.parameters, hints, ranges, has_var_keywords, declares_cost=scheme.declares_cost)
    if group == METRIC:
        better = getattr(function, "better", "lower")
        return TargetSignature(_metric_defaults(function, arguments, given), hints, {}, has_var_keywords, better)
    if group in _CALLS and not inspect.isclass(function):
        supplied, _ = _CALLS[group]
        try:
            inspect.signature(function).bind_partial(*supplied)
        except TypeError:
            call = f"{callable_name(function)}({', '.join(each.name for each in arguments)})"
            raise InputError(f"{call} has the wrong signature. {SIGNATURES[group]}") from None
        arguments = arguments[len(supplied) :]
        optional = _OPTIONAL_ARGUMENTS.get(group, "")
        if keyword_only_arguments(function).get(optional) and optional not in given:
            arguments = [each for each in arguments if each.name != optional]
    defaults = {each.name: each.default for each in arguments if each.kind is not each.VAR_KEYWORD}
    return TargetSignature(defaults, hints | {"file": str}, {}, has_var_keywords)


def read_signature(group: str, function: Any, given: Collection[str]) -> TargetSignature:
    """Read the signature of a choice's function or class. `given` names the parameters that the user gives values."""
    signature = _read_parameters(group, function, given)
    hints = file_parameter_hints(group, function, signature.defaults)
    defaults = {name: path_as_text(each) if name in hints else each for name, each in signature.defaults.items()}
    return dataclasses.replace(
        signature, defaults=defaults, hints=signature.hints | hints, file_parameters=tuple(hints)
    )


class _InspectedCode(NamedTuple):
    """What inspecting a choice's code gives. The fields other than `signature` are empty for built-in code."""

    signature: TargetSignature
    sources: Sources
    fingerprint: str
    pickle: bytes = b""


def text_fingerprint(text: str) -> str:
    return compute_fingerprint(text.encode(errors="backslashreplace"))


def sources_fingerprint(sources: Sources) -> str:
    return text_fingerprint("\0".join(text for _, (_, text) in sorted(sources.items())))


def file_fingerprint(module_file: Path) -> str:
    return text_fingerprint(module_file.read_bytes().hex())


def _code_fingerprint(target: Any, sources: Sources) -> str:
    """Return a hash of the target's source files, or of its module's file if it is installed and so has no sources."""
    installed_file = getattr(sys.modules.get(getattr(target, "__module__", "")), "__file__", None)
    return file_fingerprint(Path(installed_file)) if installed_file and not sources else sources_fingerprint(sources)


def _import_error(target: str, error: BaseException, folder: Path) -> InputError:
    """Return the error for a `_target_` that cannot be imported. `folder` is where its module should be put."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
    cause = f"{type(error).__name__}: {error}"
    if frames:
        cause += f" at {frames[-1].filename}, line {frames[-1].lineno}"
    fix = f"Write it as module.function, and put module.py in {folder}."
    if frames or isinstance(error, SyntaxError):
        fix = "Fix that file."
    return InputError(f"_target_ {target} cannot be imported ({cause}). {fix}")


def _inspect_target(group: str, target: str, given: Collection[str], folders: Sequence[Path]) -> _InspectedCode:
    """Import a target and return its signature. For a user's target, also return its sources and its fingerprint."""
    if target.startswith("__main__"):
        raise InputError(
            f"workers cannot import _target_ {target}. Move it to a file in {folders[0]}, "
            "or give the function itself to run_study."
        )
    try:
        if target.startswith("drapsweep."):
            return _InspectedCode(read_signature(group, pkgutil.resolve_name(target), given), {}, "")
        sources = collect_sources(target, folders)
        with import_target(target, sources) as function:
            return _InspectedCode(read_signature(group, function, given), sources, _code_fingerprint(function, sources))
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise _import_error(target, error, folders[0]) from None


def _take_ranges(given: dict[str, Value], signature: TargetSignature) -> dict[str, Interval]:
    """Remove each `NAME_range` from `given`, the values in an algorithm's file, and return the ranges by parameter.

    Such a key stays if the function has no parameter NAME, or could take `NAME_range` itself, even through **kwargs.
    `relaxation_range` is always removed.
    """
    ranges = {}
    for key in list(given):
        parameter = key.removesuffix("_range")
        is_range = parameter != key and parameter in signature.defaults and key not in signature.defaults
        if key == f"{RELAXATION}_range" or (is_range and not signature.has_var_keywords):
            bounds = coerce(key, given.pop(key), tuple[float, ...])
            if len(bounds) != 2 or not bounds[0] <= bounds[1]:
                raise InputError(f"{key}={format_value(bounds)} cannot be used: give [lowest, highest].")
            ranges[parameter] = Interval(*bounds)
    return ranges


def _is_plain(value: Any) -> bool:
    """Return whether a config file could hold the value: a scalar, None, or a list of such values."""
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, bool | int | float | str | None)


def _build_parameters(group: str, target: str, signature: TargetSignature, given: dict[str, Value]) -> dict[str, Value]:
    """Return a choice's parameters in their types: the function's defaults, overridden by the file's values in `given`.

    A parameter without a default is `???`. If no config file could hold a default, such as an array or a function, its
    parameter is left out unless `given` has it.
    """
    for name in given:
        if name not in signature.defaults and not signature.has_var_keywords:
            fix = format_suggestion(name, signature.defaults) if signature.defaults else "Remove it."
            raise InputError(f"{target} has no parameter {name}. {fix}")
    parameters: dict[str, Value] = {}
    for name, default in signature.defaults.items():
        if default is inspect.Parameter.empty:
            parameters[name] = MISSING
        elif _is_plain(default):
            parameters[name] = list(default) if isinstance(default, tuple) else default
    parameters |= given
    for name, value in parameters.items():
        left_at_none = value is None and (name not in given or signature.defaults.get(name, MISSING) is None)
        if isinstance(value, str) and isinstance(signature.defaults.get(name), str):
            value = QuotedText(value)  # it stays text, even if it looks like a number
        if value != MISSING and not left_at_none:
            parameters[name] = coerce(f"{group}.{name}", value, signature.hints.get(name))
    return parameters


def _build_choice(group: str, name: str, target: str, code: _InspectedCode, given: dict[str, Value]) -> LoadedChoice:
    signature = code.signature
    ranges = signature.ranges
    better = None
    if group == "algorithm":
        ranges = ranges | _take_ranges(given, signature)
    if group == METRIC:
        better = format_as_typed(given.pop("better", signature.better)).lower()
        check_choice("better", better, typing.get_args(Better))
    parameters = _build_parameters(group, target, signature, given)
    return LoadedChoice(
        name,
        target,
        parameters,
        signature.hints,
        ranges,
        code.sources,
        code.fingerprint,
        code.pickle,
        better,
        signature.file_parameters,
        signature.declares_cost,
    )


def _load_staged_algorithm(
    tree: ConfigTree, name: str, folders: Sequence[Path], assigned: Collection[str]
) -> LoadedChoice:
    """Load an algorithm that is made of stages, which either its file or its name lists."""
    group = "algorithm"
    names = [name]

    def load_stage(written: str, given: list[str]) -> LoadedChoice:
        names.append(tree.canonical_name(group, written))
        if tree.has_stages(group, names[-1]):
            raise InputError(f"{names[-1]} has stages itself, so it cannot be one stage: list its stages in its place.")
        return load_choice(tree, group, names[-1], folders, [*assigned, *given])

    try:
        algorithm = load_stages(name, tree.choice(group, name), load_stage, tree.canonical_name)
    except InputError as error:
        raise InputError(f"{tree.files[group].get(name, f'{group}={name}')}: {error}") from None
    if any(tree.has_users_file(group, each) for each in names):  # An edit to a file may then change the stages.
        algorithm.fingerprint = text_fingerprint(json.dumps(algorithm.choice.to_plain()[-1], sort_keys=True))
    return algorithm


def _choose_optics_target(target: str, given: dict[str, Value], assigned: Collection[str]) -> str:
    """Return the target to use, which for the built-in optics depends on whether the NA or the f-number is given.

    The study's own keys, which are `assigned`, win over the values `given` in the choice's file. The loser is removed.
    """
    if target != _OPTICS:
        return target
    stated = {"na", "f_number"} & {name.partition(".")[0] for name in assigned} or {"na", "f_number"} & given.keys()
    if len(stated) > 1:
        raise InputError("optics.na and optics.f_number are both given, and say the same thing: keep one.")
    given.pop("na" if "f_number" in stated else "f_number", None)
    return _F_NUMBER_OPTICS if "f_number" in stated else target


def load_choice(
    tree: ConfigTree, group: str, name: str, folders: Sequence[Path], assigned: Collection[str] = ()
) -> LoadedChoice:
    """Load a choice from its file, or from the function that a Python caller gave under that name.

    For DIR/GROUP/NAME.yaml, the user's code is looked for in DIR, then in DIR/GROUP, and then in `folders`. `assigned`
    names the group's parameters to which the study gives values.
    """
    if (function := tree.functions.get(group, {}).get(name)) is not None:
        try:
            signature = read_signature(group, function, assigned)
            packed_function = pack_function(function)
            code = _InspectedCode(signature, {}, text_fingerprint(packed_function.text), packed_function.content)
            return _build_choice(group, name, f"{FROM_PYTHON}{group}.{name}", code, {})
        except InputError as error:
            raise InputError(f'{argument_name(group)}["{name}"]: {error}') from None
    if tree.has_stages(group, name):
        return _load_staged_algorithm(tree, name, folders, assigned)
    path = tree.files[group][name]
    given = tree.choice(group, name)
    target = target_path(given)
    del given[TARGET]
    given.pop("_partial_", None)  # Hydra users write this for a function; here it has no effect
    target = _choose_optics_target(target, given, assigned)
    try:
        code = _inspect_target(group, target, [*given, *assigned], [path.parent.parent, path.parent, *folders])
        return _build_choice(group, name, target, code, given)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
