"""What one override or line of a file says of one key, and its values in the key's type."""

import contextlib
import enum
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from drapsweep.pipeline.config.parse.coercion import coerce, item_type, unannotated
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.limits import MAX_AXIS_VALUES
from drapsweep.pipeline.study.values import Value, format_value
from drapsweep.solver.errors import InputError

_OFTEN_WHOLE = ("noise.snr_db", "noise.background", "noise.read_noise")  # where 0,10 is surely two values
_TEXT_SHOWN = 60  # characters


MISSING = "???"  # Hydra's mark of a value that must be given


class Form(enum.Enum):
    PLAIN = enum.auto()
    ADDED = enum.auto()  # +key=value
    DELETION = enum.auto()  # ~key, or ~key=value
    ANCHORED = enum.auto()  # it lies under a key that is there for YAML's aliases to refer to
    LISTED = enum.auto()  # a defaults list's choice from a group, which Hydra composes where it stands
    BENEATH_CHOICE = enum.auto()  # a parameter that comes before that in the list


@dataclass(frozen=True)
class Assignment:
    key: str
    value: Any  # if swept: a list, a Span, a Hydra glob or, for a choice's parameter, any of those by choice
    swept: bool = False
    place: str = ""  # the file and line; empty on the command line
    folder: Path = Path()  # that relative file names start from
    text: str = ""  # as typed, where commas in it could be decimal ones
    form: Form = Form.PLAIN

    def __str__(self) -> str:
        if self.form is Form.DELETION:
            return "=".join(filter(None, [f"~{self.key}", self.text]))
        is_one_line = self.text and "\n" not in self.text
        return f"{self.key}={self.text if is_one_line else format_value(self.value)}"

    @property
    def cited(self) -> str:
        """With its file and line, for a sentence."""
        return f"{self} ({self.place})" if self.place else str(self)

    @contextlib.contextmanager
    def located(self) -> Iterator[None]:
        """Add the file and line to any message raised inside."""
        try:
            yield
        except InputError as error:
            if not self.place:
                raise
            raise InputError(f"{self.place}: {error}") from None


def _check_commas(key: str, text: str, *, fractional: bool) -> None:
    """Refuse numbers whose commas may be decimal ones. For a `fractional` key, even 0,5 is in doubt."""
    bare = text.strip("[] ")
    tight_and_spaced = re.search(r"\d,\d", bare) and re.search(r"\d[,;] +-?\d", bare)  # 0,1, 0,2
    mixed = tight_and_spaced and not re.search(r"[.\[]|^(lin|log|geom)space\(", bare)
    padded = re.search(r"(?<![\d.])\d+,0\d", bare)  # 1,05
    fraction = fractional and bare != "0,1" and re.fullmatch(r"-?0,\d+(,-?0,\d+)*", bare)  # 0,45
    if mixed or padded or fraction:
        decimal = re.sub(r"(\d+),(\d+)", r"\1.\2", text)
        separate = ",".join(repr(float(number)) for number in re.findall(r"-?\d+", bare))
        raise InputError(
            f"{key}={text} is ambiguous. With decimal commas, write {decimal}; for separate values, write {separate}."
        )


def raw_values(assignment: Assignment) -> list[Any]:
    """Each of its values, as it was written."""
    key = assignment.key
    if not assignment.swept:
        return [assignment.value]
    raw = assignment.value
    if isinstance(raw, Span):
        raise InputError(
            f"{key}={raw} cannot be used here: list the values. An interval is for a numeric key of the whole study."
        )
    if isinstance(raw, dict):
        raise InputError(f"{key} is given a mapping, which only a choice's parameter takes: give a list of values.")
    if not isinstance(raw, list):
        raise InputError(
            f"{assignment} cannot be used: glob matches a group's choices, or files for a key such as wavefront.file. "
            "List the values."
        )
    if not 0 < len(raw) <= MAX_AXIS_VALUES:
        typed = assignment.text[:_TEXT_SHOWN] or "[]"
        raise InputError(f"{key}={typed} has {len(raw):,} values: give from 1 to {MAX_AXIS_VALUES:,}.")
    return list(raw)


def typed_values(assignment: Assignment, hint: Any) -> list[Value]:
    """An assignment's values in the type that `hint` names."""
    key = assignment.key
    kind = unannotated(hint)
    raw = raw_values(assignment)
    takes_numbers = item_type(kind) is float
    if kind in (int, float) or takes_numbers:
        _check_commas(key, assignment.text, fractional=kind is float and key not in _OFTEN_WHOLE)
    if takes_numbers and assignment.swept and not any(isinstance(value, list) for value in raw):
        raise InputError(
            f"{key} takes a list: write '{key}={format_value(raw)}'. To sweep it, give several lists: "
            f"'{key}=[0,1],[-1,0,1]'."
        )
    return [coerce(key, value, kind) for value in raw]


def check_distinct(key: str, values: list[Value]) -> None:
    text, count = max(Counter(map(format_value, values)).items(), key=lambda entry: entry[1], default=("", 0))
    if count > 1:
        raise InputError(f"{key}={format_value(values)[1:-1]} has {text} more than once: give each value once.")
