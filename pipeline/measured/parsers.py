"""Parsers for `planes`, `crop` and `order`, the keys that select from an image file and can be typed in many forms."""

import re
from collections.abc import Callable
from typing import Any

from drapsweep.pipeline.commands import Box, Size
from drapsweep.pipeline.config.parse.assignments import Assignment
from drapsweep.pipeline.study.values import format_value
from drapsweep.solver.errors import InputError

LEAST_SIDE = 8  # the shortest side that a frame may have, in pixels


def _bare_text(assignment: Assignment) -> str:
    """Return a value as text without brackets or spaces: [2, 9], (2,9) and "range(2,9)" all give "2,9"."""
    return re.sub(r"[\[\]()\s]", "", format_value(assignment.value).removeprefix("range"))


def _parse_planes(assignment: Assignment) -> tuple[int, ...] | slice:
    """Parse planes=, which is a list such as [2,3,4] or a range. 2:9, range(2,9), 2-8 and 2..8 are the same range."""
    text = _bare_text(assignment)
    # The argument parser expands range(...) into a list, unless it was quoted or read from a file.
    if format_value(assignment.value).startswith("range("):
        text = text.replace(",", ":") if "," in text else f":{text}"
    if re.fullmatch(r"\d*:\d*(:([1-9]\d*)?)?", text):  # start:stop:step, such as 2:9 or ::2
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


def _parse_crop(assignment: Assignment) -> Size | Box:
    """Parse crop=, which is a size such as 64 or [48,64], or a box such as [100:164,20:84]."""
    text = _bare_text(assignment)
    crop: Size | Box
    if size := re.fullmatch(r"(\d+)(?:[,x×](\d+))?", text):  # "64", "48,64" or "48x64"
        crop = Size(int(size[1]), int(size[2] or size[1]))
        shortest = min(crop.height, crop.width)
    elif edges := re.fullmatch(r"(\d+)[:,](\d+),(\d+)[:,](\d+)", text):  # "100:164,20:84" or "100,164,20,84"
        top, bottom, left, right = map(int, edges.groups())
        crop = Box(range(top, bottom), range(left, right))
        shortest = min(bottom - top, right - left)
    else:
        shortest = 0
    if shortest < LEAST_SIDE:
        raise InputError(
            f"{assignment} cannot be used: give at least {LEAST_SIDE} pixels on each side. Write crop=64 or "
            "'crop=[height,width]' for a window around the bead, or 'crop=[top:bottom,left:right]' for a range of the "
            "file's rows and columns."
        )
    return crop


def _parse_order(assignment: Assignment) -> tuple[str, ...]:
    """Parse order=, which is a list of file names or a single pattern."""
    if isinstance(assignment.value, list):
        return tuple(map(format_value, assignment.value))
    return (format_value(assignment.value),)


PARSERS: dict[str, Callable[[Assignment], Any]] = {"planes": _parse_planes, "crop": _parse_crop, "order": _parse_order}
