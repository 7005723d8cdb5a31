"""The `Assignment`, which gives one key a value or a sweep, and the functions that read its values.

The `key=value` arguments and the lines of study files become assignments, and the later stages read those. A sweep here
is several values for one key, as in `relaxation=0.3,0.5`. A `Span` is a sweep such as `interval(0,1)`.
"""

import contextlib
import enum
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from drapsweep.pipeline.config.parse.coercion import coerce, item_type, strip_annotated
from drapsweep.pipeline.config.parse.formatting import format_as_typed, format_items, format_sweep
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.limits import MAX_AXIS_VALUES
from drapsweep.pipeline.study.units import RADIANS, iter_numbers, unit_in, with_unit
from drapsweep.pipeline.study.values import Value, format_value
from drapsweep.solver.errors import InputError

# These keys take floats that are usually whole, so 0,10 surely means two values and has no decimal comma.
_OFTEN_WHOLE = (
    "noise.snr_db",
    "noise.background",
    "noise.read_noise",
    "noise.background_slope",
    "model_error.pupil_rotation",
    "pupil.spider_angle",
)
_MAX_TEXT_SHOWN = 60  # the most characters of an assignment's text that a message about its length quotes


MISSING = "???"  # Hydra's marker for a value that must be given


class AssignmentForm(enum.Enum):
    """The way in which an assignment was written, where that affects how it is merged or checked."""

    PLAIN = enum.auto()
    ADDED = enum.auto()  # +key=value
    DELETION = enum.auto()  # ~key, or ~key=value
    ANCHORED = enum.auto()  # under a top-level key that has a YAML anchor, `&name`, to which an alias refers
    DEFAULTS_CHOICE = enum.auto()  # an entry of a defaults list that chooses from a group, as `- noise: camera` does
    BEFORE_DEFAULTS_CHOICE = enum.auto()  # a parameter such as noise.photons, composed before such an entry


@dataclass(frozen=True)
class Assignment:
    """A value or a sweep for one key, with the file and line where it was written.

    The value has not been converted to the key's type yet.
    """

    key: str
    # If `swept`, this is a list, a Span or a Hydra glob, or a mapping with one of those for each choice's name.
    value: Any
    swept: bool = False
    location: str = ""  # the file and line; empty for the command line
    folder: Path = Path()  # the folder that relative file names in the value start from
    text: str = ""  # the value as it was typed, for messages and to detect decimal commas; empty if it is not kept
    form: AssignmentForm = AssignmentForm.PLAIN

    def __str__(self) -> str:
        """Return the assignment as a user would type it."""
        if self.form is AssignmentForm.DELETION:
            return "=".join(filter(None, [f"~{self.key}", self.text]))
        if self.text and "\n" not in self.text:
            return f"{self.key}={self.text}"
        return format_sweep(self.key, self.value) if self.swept else f"{self.key}={format_as_typed(self.value)}"

    @property
    def text_with_location(self) -> str:
        """The assignment as text, followed by its file and line if it comes from a file."""
        return f"{self} ({self.location})" if self.location else str(self)

    @contextlib.contextmanager
    def locate_errors(self) -> Iterator[None]:
        """Put the assignment's file and line before the message of any InputError that is raised in the block."""
        try:
            yield
        except InputError as error:
            if not self.location:
                raise
            raise InputError(f"{self.location}: {error}") from None


def _check_commas(key: str, text: str, *, fractional: bool) -> None:
    """Raise InputError if the commas between numbers may be decimal commas, as many languages write them.

    `fractional` says that the key's values are usually fractions, so that even 0,5 is ambiguous. 0,1 is still taken for
    the two values 0 and 1.
    """
    bare = text.strip("[] ")
    tight_and_spaced = re.search(r"\d,\d", bare) and re.search(r"\d[,;] +-?\d", bare)  # as in 0,1, 0,2
    mixed = tight_and_spaced and not re.search(r"[.\[]|^(lin|log|geom)space\(", bare)
    padded = re.search(r"(?<![\d.])\d+,0\d", bare)  # as in 1,05
    fraction = fractional and bare != "0,1" and re.fullmatch(r"-?0,\d+(,-?0,\d+)*", bare)  # as in 0,45
    if mixed or padded or fraction:
        decimal = re.sub(r"(\d+),(\d+)", r"\1.\2", text)
        separate = ",".join(repr(float(number)) for number in re.findall(r"-?\d+", bare))
        raise InputError(
            f"{key}={text} is ambiguous. With decimal commas, write {decimal}; for separate values, write {separate}."
        )


def raw_values(assignment: Assignment) -> list[Any]:
    """Return an assignment's values as a list, without converting them to the key's type.

    Raise InputError if the sweep is an interval, a mapping or a glob, or has no values or too many.
    """
    key = assignment.key
    if not assignment.swept:
        return [assignment.value]
    raw = assignment.value
    if isinstance(raw, Span):
        raise InputError(
            f"{key}={raw} cannot be used here: list the values. Only a numeric key of the whole study can be an "
            "interval."
        )
    if isinstance(raw, dict):
        raise InputError(f"{key} is given a mapping, which only a choice's parameter takes: give a list of values.")
    if not isinstance(raw, list):
        raise InputError(
            f"{assignment} cannot be used: glob matches a group's choices, or files for a key such as wavefront.file. "
            "List the values."
        )
    if not 0 < len(raw) <= MAX_AXIS_VALUES:
        typed = assignment.text[:_MAX_TEXT_SHOWN] or "[]"
        raise InputError(f"{key}={typed} has {len(raw):,} values: give from 1 to {MAX_AXIS_VALUES:,}.")
    return list(raw)


def check_one_unit(key: str, values: list[Value]) -> str:
    """Return the unit of a key's values, or "" if they are in its own. Raise InputError if they have several units."""
    numbers = list(iter_numbers(values))
    # 0 is the same in every unit, so it counts only if there is no other value.
    by_unit = {unit_in(each).replace(RADIANS, ""): each for each in list(filter(None, numbers)) or numbers[-1:]}
    if len(by_unit) > 1:
        one, other, *_ = (format_value(with_unit(each)) for each in by_unit.values())
        raise InputError(
            f"{key} has both {one} and {other}, but a key has one unit in a study. Give every value of {key} the same "
            "unit, and replace any default that is in another."
        )
    return next(iter(by_unit), "")


def coerce_values(assignment: Assignment, hint: Any) -> list[Value]:
    """Return an assignment's values, converted to the type `hint`."""
    key = assignment.key
    kind = strip_annotated(hint)
    raw = raw_values(assignment)
    takes_numbers = item_type(kind) is float
    if kind in (int, float) or takes_numbers:
        _check_commas(key, assignment.text, fractional=kind is float and key not in _OFTEN_WHOLE)
    if takes_numbers and assignment.swept and not any(isinstance(value, list) for value in raw):
        raise InputError(
            f"{key} takes a list: write '{key}={format_as_typed(raw)}'. To sweep it, give several lists: "
            f"'{key}=[0,1],[-1,0,1]'."
        )
    values = [coerce(key, value, kind) for value in raw]
    check_one_unit(key, values)
    return values


def check_distinct(key: str, values: list[Value]) -> None:
    """Raise InputError if two of the values would have the same label in the dataset."""
    counts = Counter(map(format_value, values))
    if len(counts) < len(values):
        repeated = max(values, key=lambda value: counts[format_value(value)])
        raise InputError(
            f"{key}={format_items(values)} has {format_items([repeated])} more than once: give each value once."
        )
