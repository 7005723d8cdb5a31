"""The page of the public functions and classes."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import griffe

from docs.generate.declared import key_table
from docs.generate.markdown import Blocks, code, fenced, prose, table
from drapsweep import pipeline, solver
from drapsweep.pipeline.api.printed import Printed
from drapsweep.pipeline.study import keys

_WIDTH = 88  # of a signature on one line
_NAMED = {griffe.DocstringSectionKind.parameters: "argument", griffe.DocstringSectionKind.attributes: "attribute"}
_INTRODUCTION = """\
Each command is a function in `drapsweep.pipeline`, and `drapsweep.solver` works on bare arrays. No other names are
public. Printed, the result of a command's function shows what the command prints, unless it is a dataset.

The library prints nothing but a progress bar, on a terminal or in a notebook. All else goes to the logger `drapsweep`:
warnings, which Python shows by default, and at `INFO` the notes and, where there is no bar, lines of progress.
`logging.getLogger("drapsweep").setLevel("WARNING")` hides the bar too."""


class _Source(str):
    """A default, shown as it is written."""

    def __repr__(self) -> str:
        return str(self)


def _bare(parameter: inspect.Parameter) -> inspect.Parameter:
    default = parameter.default
    if dataclasses.is_dataclass(default):
        default = _Source(f"{type(default).__name__}()")
    return parameter.replace(annotation=parameter.empty, default=default)


def _signature(name: str, target: Callable[..., Any]) -> str:
    parameters = map(_bare, inspect.signature(target).parameters.values())
    arguments = str(inspect.Signature(list(parameters))).replace("'", '"')
    if len(name + arguments) > _WIDTH:
        lines = [f"    {each}," for each in arguments[1:-1].split(", ")]
        return fenced("python", [f"{name}(", *lines, ")"])
    return fenced("python", [name + arguments])


def _docstring(target: object) -> Blocks:
    for section in griffe.Docstring(inspect.getdoc(target) or "").parse("google", warnings=False):
        if isinstance(section, griffe.DocstringSectionText):
            yield prose(section.value)
        elif heading := _NAMED.get(section.kind):
            yield table((heading, "meaning"), [(code(each.name), prose(each.description)) for each in section.value])
        elif isinstance(section, griffe.DocstringSectionRaises):
            yield from (f"It raises {code(each.annotation)} {prose(each.description)}" for each in section.value)
        else:
            raise ValueError(f"{target} has a section {section.kind.value}, which the reference cannot show")


def _function(name: str, function: Callable[..., Any]) -> Blocks:
    yield _signature(name, function)
    yield from _docstring(function)
    result = function.__annotations__["return"]
    if inspect.isclass(result) and issubclass(result, Printed):
        yield "**It returns:**"
        yield from _docstring(result)


def _class(name: str, owner: type) -> Blocks:
    if not issubclass(owner, Exception):
        yield _signature(name, owner)
    yield from _docstring(owner)
    if dataclasses.is_dataclass(owner):
        yield key_table(keys.declarations(owner).values())


def page() -> Blocks:
    yield "# Python"
    yield _INTRODUCTION
    for package in (pipeline, solver):
        yield f"## `{package.__name__}`"
        for name in sorted(package.__all__, key=str.swapcase):  # the functions first
            target = getattr(package, name)
            yield f"### `{name}`"
            if inspect.isclass(target):
                yield from _class(name, target)
            else:
                yield from _function(name, target)
