"""The recognition of the parameters that name data files, which have `DataFile` as their annotation or default."""

import inspect
import os
import re
import typing
from collections.abc import Mapping
from typing import Any

from drapsweep.pipeline.study import keys
from drapsweep.solver.data_file import DataFile
from drapsweep.solver.errors import InputError
from drapsweep.solver.projection.scheme import callable_name, type_hints


def _mentions_data_file(annotation: Any) -> bool:
    if isinstance(annotation, str):  # Python could not evaluate this or another of the function's annotations
        return bool(re.search(r"\bDataFile\b", annotation))
    return annotation is DataFile or any(map(_mentions_data_file, typing.get_args(annotation)))


def _is_list(annotation: Any) -> bool:
    """Return whether an annotation, which may be a text, is that of several values."""
    return bool(re.search(r"\b(list|tuple|sequence)\[", str(annotation), re.IGNORECASE))


def file_parameter_hints(group: str, function: Any, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Return the parameters among `defaults` that name data files, each with the type that it has in a config."""
    evaluated = type_hints(function)
    hints: dict[str, Any] = {}
    for name, parameter in inspect.signature(function).parameters.items():
        annotation = evaluated.get(name, parameter.annotation)
        has_several = isinstance(parameter.default, list | tuple)
        values = parameter.default if has_several else [parameter.default]
        if name in defaults and (_mentions_data_file(annotation) or any(isinstance(each, DataFile) for each in values)):
            kind: Any = list[str] if has_several or _is_list(annotation) else str
            hints[name] = kind | None if parameter.default is None or "None" in str(annotation) else kind
    if "file" in hints and group in keys.CONDITION_GROUPS:
        raise InputError(
            f"{callable_name(function)} has a DataFile named file, but {group}.file is always read as a 2-D map. Give "
            "the parameter another name, such as path."
        )
    return hints


def path_as_text(default: Any) -> Any:
    """Return a file parameter's default as a config would hold it."""
    if isinstance(default, list | tuple):
        return list(map(path_as_text, default))
    return os.fspath(default) if isinstance(default, os.PathLike) else default
