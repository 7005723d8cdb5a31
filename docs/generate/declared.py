"""Declared keys as a table."""

import dataclasses
import typing
from collections.abc import Iterable
from typing import Any

import numpy as np

from docs.generate.markdown import code, prose, table
from drapsweep.pipeline.study.keys import Declaration
from drapsweep.pipeline.study.values import format_value
from drapsweep.solver.keys import Key, kinds_in, words_in

_KINDS = {
    int: "a whole number",
    float: "a number",
    str: "text",
    bool: "`true` or `false`",
    tuple: "a list",
    np.ndarray: "[an image file](image-files.md)",
}
_LONGEST = 1e7  # that is written out


def _number(value: float) -> str:
    if value == int(value) and value <= _LONGEST:
        return f"{int(value):,}"
    return f"{value:g}"


def _limits(key: Key) -> list[str]:
    limits = {"above": key.above, "from": key.least, "up to": key.most}
    return [f"{words} {_number(value)}" for words, value in limits.items() if value is not None]


def _kinds(kind: Any) -> list[str]:
    kind = getattr(kind, "__value__", kind)  # in newer versions of NumPy, NDArray is an alias
    plain = typing.get_origin(kind) or kind
    if plain in _KINDS:
        return [_KINDS[plain]]
    return [name for each in kinds_in(kind) for name in _kinds(each)]


def accepted(declaration: Declaration) -> str:
    """Such as "a whole number from 4 up to 225, or `auto`"."""
    key = declaration.key
    if key.extensible:
        return "a [metric](variables.md#metrics), or yours"
    if key.choices:
        return ", ".join(map(code, key.choices))
    kinds = " or ".join(dict.fromkeys(_kinds(declaration.kind)))
    text = " ".join([kinds, *_limits(key)])
    if key.unit:
        text += f", in {key.written_unit}"
    words = words_in(declaration.kind)
    if key.infinite:
        words += ("inf",)
    return ", or ".join([text, *map(code, words)])


def default(declaration: Declaration) -> str:
    if declaration.default in (None, "", dataclasses.MISSING):
        return ""
    return code(format_value(declaration.default))


def key_table(declarations: Iterable[Declaration]) -> str:
    rows = [(code(each.name), default(each), prose(each.key.help), accepted(each)) for each in declarations]
    return table(("key", "default", "meaning", "it takes"), rows)
