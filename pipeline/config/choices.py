"""A group's choice with its schema, which is the signature of its `_target_`."""

import hashlib
import inspect
import math
import sys
import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from drapsweep.pipeline.config.tree import Tree
from drapsweep.pipeline.config.values import coerce, shown
from drapsweep.pipeline.worker.usercode import Sources, collect, imported
from drapsweep.solver.algorithms import Interval
from drapsweep.solver.errors import InputError, suggestion
from drapsweep.solver.scheme import Scheme, type_hints

MISSING = "???"
# The arguments that a user's function gets in each group, before its own parameters.
_GIVEN = {"pupil": 1, "diversity": 1, "wavefront": 3, "noise": 2}


@dataclass
class Choice:
    target: str
    parameters: dict[str, Any]
    hints: dict[str, Any]
    relaxations: Interval
    sources: Sources
    fingerprint: str  # of a user's code; empty for ours


def _plain(value: Any) -> bool:
    return (
        all(map(_plain, value))
        if isinstance(value, list | tuple)
        else isinstance(value, bool | int | float | str | None)
    )


def _fingerprint(target: Any, sources: Sources) -> str:
    texts = [text for _, (_, text) in sorted(sources.items())]
    if not texts and (file := getattr(sys.modules.get(target.__module__), "__file__", None)):
        texts = [Path(file).read_bytes().hex()]
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:16]


def _import_error(path: Path, target: str, error: BaseException, folders: Sequence[Path]) -> InputError:
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
    where = f" at {frames[-1].filename}, line {frames[-1].lineno}" if frames else ""
    fix = (
        "Fix that file."
        if frames or isinstance(error, SyntaxError)
        else f"Write it as module.function, and put module.py in {folders[0]}."
    )
    return InputError(f"{path}: _target_ {target} cannot be imported ({type(error).__name__}: {error}{where}). {fix}")


def _interval(path: Path, given: Any) -> Interval:
    bounds = coerce("relaxation_range", given, tuple[float, ...])
    if len(bounds) != 2 or not bounds[0] <= bounds[1]:
        raise InputError(f"{path}: relaxation_range={shown(bounds)} cannot be used: give [lowest, highest].")
    return Interval(*bounds)


def load_choice(tree: Tree, group: str, name: str, folders: Sequence[Path]) -> Choice:
    path, given = tree.files[group][name], tree.choice(group, name)
    target, declared = str(given.pop("_target_")).replace(":", "."), given.pop("relaxation_range", None)
    given.pop("_partial_", None)
    ours = target.startswith("drapsweep.")
    folders = [path.parent.parent, path.parent, *folders]
    relaxations = Interval(-math.inf, math.inf)
    try:
        sources = {} if ours else collect(target, folders)
        with imported(target, sources) as function:
            arguments, hints = inspect.signature(function).parameters, type_hints(function)
            fingerprint = "" if ours else _fingerprint(function, sources)
            if group == "algorithm":
                scheme = Scheme.of(function)
                defaults, relaxations = dict(scheme.parameters), scheme.relaxations
            else:
                own = list(arguments.values())[0 if inspect.isclass(function) else _GIVEN.get(group, 0) :]
                defaults = {each.name: each.default for each in own if each.kind is not each.VAR_KEYWORD}
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (Exception, SystemExit) as error:
        raise _import_error(path, target, error, folders) from None
    if target.startswith("__main__"):
        raise InputError(f"{path}: workers cannot import _target_ {target}. Move it to a file in {folders[0]}.")
    takes_any = any(each.kind is each.VAR_KEYWORD for each in arguments.values())
    for key in given:
        if key not in defaults and not takes_any:
            raise InputError(
                f"{path}: {target} has no parameter {key}. {suggestion(key, defaults) if defaults else 'Remove it.'}"
            )
    parameters = {
        key: MISSING if default is inspect.Parameter.empty else list(default) if isinstance(default, tuple) else default
        for key, default in defaults.items()
        if default is inspect.Parameter.empty or _plain(default)
    } | given
    hints |= {"relaxation": float} if group == "algorithm" else {"file": str}
    for key, value in parameters.items():
        try:
            if value != MISSING and not (value is None and key not in given):
                parameters[key] = coerce(f"{group}.{key}", value, hints.get(key))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    return Choice(
        target, parameters, hints, relaxations if declared is None else _interval(path, declared), sources, fingerprint
    )
