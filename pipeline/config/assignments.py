"""What one override or line of a file says of one key, and its values in the key's type."""

import contextlib
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Glob

from drapsweep.pipeline.config.spacing import MAX_AXIS_VALUES
from drapsweep.pipeline.config.spans import Span
from drapsweep.pipeline.config.values import coerce, item_type, shown, unannotated
from drapsweep.pipeline.schema.settings import Value
from drapsweep.solver.errors import InputError

_OFTEN_WHOLE = ("noise.snr_db", "noise.background", "noise.read_noise")  # where 0,10 is surely two values
_TEXT_SHOWN = 60  # characters


@dataclass(frozen=True)
class Assignment:
    key: str
    value: Any  # if swept: a list, a Span, a Hydra glob or, for an algorithm's parameter, lists by algorithm
    swept: bool = False
    place: str = ""  # the file and line; empty on the command line
    folder: Path = Path()  # that relative file names start from
    text: str = ""  # as typed, where commas in it could be decimal ones

    def __str__(self) -> str:
        return f"{self.key}={self.text or shown(self.value)}"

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


def _raw_values(assignment: Assignment, names: Sequence[str]) -> list[Any]:
    key = assignment.key
    if not assignment.swept:
        return [assignment.value]
    raw = assignment.value
    if isinstance(raw, Glob):
        raw = raw.filter(list(names))
    if isinstance(raw, Span):
        raise InputError(
            f"{key}={raw} cannot be used here: list the values. An interval is for a numeric key of the whole study."
        )
    if isinstance(raw, dict):
        raise InputError(f"{key} is given a mapping, which only an algorithm's parameter takes: give a list of values.")
    if not 0 < len(raw) <= MAX_AXIS_VALUES:
        typed = assignment.text[:_TEXT_SHOWN] or "[]"
        raise InputError(f"{key}={typed} has {len(raw):,} values: give from 1 to {MAX_AXIS_VALUES:,}.")
    return list(raw)


def typed_values(assignment: Assignment, hint: Any, names: Sequence[str] = ()) -> list[Value]:
    """An assignment's values in the type that `hint` names. `names` are what a glob can match."""
    key = assignment.key
    kind = unannotated(hint)
    raw = _raw_values(assignment, names)
    takes_numbers = item_type(kind) is float
    if kind in (int, float) or takes_numbers:
        _check_commas(key, assignment.text, fractional=kind is float and key not in _OFTEN_WHOLE)
    if takes_numbers and assignment.swept and not any(isinstance(value, list) for value in raw):
        raise InputError(
            f"{key} takes a list: write '{key}={shown(raw)}'. To sweep it, give several lists: '{key}=[0,1],[-1,0,1]'."
        )
    return [coerce(key, value, kind) for value in raw]


def check_distinct(key: str, values: list[Value]) -> None:
    text, count = max(Counter(map(shown, values)).items(), key=lambda entry: entry[1], default=("", 0))
    if count > 1:
        raise InputError(f"{key}={shown(values)[1:-1]} has {text} more than once: give each value once.")
