"""The keys that choose from a file, in the forms that people type them."""

import re
from collections.abc import Callable
from typing import Any

from drapsweep.pipeline.commands import Box, Size
from drapsweep.pipeline.config.parse.assignments import Assignment
from drapsweep.pipeline.study.values import format_value
from drapsweep.solver.errors import InputError

LEAST_SIDE = 8  # pixels


def _text(assignment: Assignment) -> str:
    """A list, a sweep and a text that were typed alike read the same: without brackets or spaces."""
    return re.sub(r"[\[\]()\s]", "", format_value(assignment.value).removeprefix("range"))


def _planes(assignment: Assignment) -> tuple[int, ...] | slice:
    text = _text(assignment)
    if format_value(assignment.value).startswith("range("):  # from a file, or in quotes
        text = text.replace(",", ":") if "," in text else f":{text}"
    if re.fullmatch(r"\d*:\d*(:([1-9]\d*)?)?", text):
        return slice(*(int(part) if part else None for part in text.split(":")))
    if ends := re.fullmatch(r"(\d+)(?:-|\.\.)(\d+)", text):
        return slice(int(ends[1]), int(ends[2]) + 1)
    if re.fullmatch(r"\d+(,\d+)+", text):
        numbers = tuple(map(int, text.split(",")))
        if len(set(numbers)) < len(numbers):
            raise InputError(f"{assignment} has a plane more than once: give each once.")
        return numbers
    raise InputError(
        f"{assignment} cannot be used: give two or more of the file's planes, counted from 0, as in 'planes=[2,3,4]' "
        "or planes=2:9, which stops before 9."
    )


def _crop(assignment: Assignment) -> Size | Box:
    text = _text(assignment)
    crop: Size | Box
    if size := re.fullmatch(r"(\d+)(?:[,x×](\d+))?", text):
        crop = Size(int(size[1]), int(size[2] or size[1]))
        shortest = min(crop.height, crop.width)
    elif edges := re.fullmatch(r"(\d+)[:,](\d+),(\d+)[:,](\d+)", text):
        top, bottom, left, right = map(int, edges.groups())
        crop = Box(range(top, bottom), range(left, right))
        shortest = min(bottom - top, right - left)
    else:
        shortest = 0
    if shortest < LEAST_SIDE:
        raise InputError(
            f"{assignment} cannot be used: give at least {LEAST_SIDE} pixels a side, as crop=64 or "
            "'crop=[height,width]' about the bead, or as 'crop=[top:bottom,left:right]' in the file's pixels."
        )
    return crop


def _order(assignment: Assignment) -> tuple[str, ...]:
    if isinstance(assignment.value, list):
        return tuple(map(format_value, assignment.value))
    return (format_value(assignment.value),)


PARSERS: dict[str, Callable[[Assignment], Any]] = {"planes": _planes, "crop": _crop, "order": _order}
