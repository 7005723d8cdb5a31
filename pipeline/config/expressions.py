"""Hydra's value syntax: single values, choices, ranges and globs."""

import contextlib
import math
import re
import typing
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from hydra.core.override_parser import types as parsed
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from drapsweep.pipeline.config.values import Quoted, coerce, shown
from drapsweep.solver.errors import InputError

MAX_AXIS_VALUES = 10_000
_OFTEN_WHOLE = ("noise.snr_db", "noise.background", "noise.read_noise")  # where 0,10 is surely two values


@dataclass(frozen=True)
class Assignment:
    """What one override or line of a file says of one key, before it is given the key's type."""

    key: str
    value: Any  # if swept: a list, a Hydra glob or, for the relaxation, a mapping from algorithms to lists
    swept: bool = False
    place: str = ""  # the file and line; empty on the command line
    folder: Path = Path()  # that relative file names start from
    text: str = ""  # as typed, where commas in it could be decimal ones

    @contextlib.contextmanager
    def located(self) -> Iterator[None]:
        """Add the file and line to any message raised inside."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.place}: {error}") if self.place else error from None


def _plain(value: Any) -> Any:
    if isinstance(value, parsed.QuotedString):
        return Quoted(value.text)
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list) else value


def _expanded(key: str, text: str, sweep: parsed.RangeSweep) -> list[Any]:
    """In decimal, so that range(0.1, 0.4, 0.1) is exactly 0.1, 0.2 and 0.3."""
    start, stop, step = (Decimal(repr(number)) for number in (sweep.start, sweep.stop, sweep.step))
    if not (step and all(number.is_finite() for number in (start, stop, step))):
        raise InputError(f"{key}={text} never ends: give finite bounds and a step that is not 0.")
    count = math.ceil((stop - start) / step)
    if count > MAX_AXIS_VALUES:
        raise InputError(
            f"{key}={text} has {Decimal(count):.3g} values, and the limit is {MAX_AXIS_VALUES:,}: take a larger step."
        )
    kind = int if isinstance(sweep.start, int) and isinstance(sweep.step, int) else float
    return [kind(start + index * step) for index in range(count)]


def parse_value(key: str, text: str) -> tuple[Any, bool]:
    """The value of `key=text`, and whether it is a sweep."""
    text = text.strip().replace("−", "-")
    # Hydra's lexer knows only ASCII, and few signs, outside quotes: µm, accents and the like are put in quotes for it.
    awkward = r"[^,\[\]{}()'\"]*[^\x00-\x21#$%()*+,\-./0-9:?@A-Z\[\\\]_a-z{|}'\"][^,\[\]{}()'\"]*"
    quoted = text if re.search(r"['\"]|\w\(", text) else re.sub(awkward, lambda word: f"'{word[0].strip()}'", text)
    try:
        override = OverridesParser.create().parse_override(f"key={quoted}")
    except (HydraException, RecursionError):
        if re.search(r"^,|,\s*,|,$", text):
            raise InputError(f"{key}={text} has an empty value: remove the stray comma.") from None
        raise InputError(
            f"{key}={text} cannot be read. Write one value, a sweep such as {key}=a,b or '{key}=range(0,1,0.1)', "
            f"or a list such as '{key}=[-1,0,1]'; put text with brackets in quotes."
        ) from None
    value = override._value
    if isinstance(value, parsed.RangeSweep):
        return _expanded(key, text, value), True
    if isinstance(value, parsed.ChoiceSweep):
        return _plain(value.list), True
    if isinstance(value, parsed.IntervalSweep):
        raise InputError(f"{key}={text} has no end of values: write range({value.start},{value.end},STEP).")
    return _plain(value), isinstance(value, parsed.Glob)


def sweep_values(key: str, value: Any) -> Any:
    """An entry under `sweep:` as a list, or for a mapping as a list for each algorithm."""
    if isinstance(value, dict):
        return {name: sweep_values(key, values) for name, values in value.items()}
    if isinstance(value, str):
        value, _ = parse_value(key, value)
    return value if isinstance(value, list | parsed.Glob) else [] if value in (None, "") else [value]


def check_commas(key: str, text: str, *, fractional: bool) -> None:
    """Refuse numbers whose commas may be decimal ones. For a `fractional` key, even 0,5 is in doubt."""
    bare = text.strip("[] ")
    mixed = re.search(r"\d,\d", bare) and re.search(r"\d[,;] +-?\d", bare) and "." not in bare and "[" not in bare
    padded = re.search(r"(?<![\d.])\d+,0\d", bare)
    fraction = re.fullmatch(r"-?0,\d+(,-?0,\d+)*", bare) and bare != "0,1" and fractional
    if mixed or padded or fraction:
        decimal = re.sub(r"(\d+),(\d+)", r"\1.\2", text)
        separate = ",".join(repr(float(number)) for number in re.findall(r"-?\d+", bare))
        raise InputError(
            f"{key}={text} is ambiguous. With decimal commas, write {decimal}; for separate values, write {separate}."
        )


def typed_values(
    assignment: Assignment, hint: Any, names: Sequence[str] = (), spell: Callable[[str], str] | None = None
) -> list[Any]:
    """An assignment's values in the key's type. `names` are what a glob can match; `spell` corrects each word."""
    key, raw = assignment.key, assignment.value if assignment.swept else [assignment.value]
    if isinstance(raw, parsed.Glob):
        raw = raw.filter(list(names))
    if isinstance(raw, dict):
        raise InputError(f"{key} is given a mapping, which only sweep.relaxation takes: give a list of values.")
    numbers = typing.get_args(hint)[:1] == (float,) and typing.get_origin(hint) is tuple
    if hint in (int, float) or numbers:
        check_commas(key, assignment.text, fractional=hint is float and key not in _OFTEN_WHOLE)
    if numbers and assignment.swept and raw and not any(isinstance(value, list) for value in raw):
        raise InputError(
            f"{key} takes a list: write '{key}={shown(raw)}'. To sweep it, give several lists: '{key}=[0,1],[-1,0,1]'."
        )
    if not 0 < len(raw) <= MAX_AXIS_VALUES:
        fix = (
            f"at most {MAX_AXIS_VALUES:,}"
            if raw
            else "at least one. A range runs from its start up to, not including, its stop"
        )
        raise InputError(f"{key}={assignment.text[:60] or '[]'} has {len(raw):,} values: give {fix}.")
    values = [coerce(key, value, hint) for value in raw]
    values = [spell(value) for value in values] if spell else values
    if repeated := [label for label, count in Counter(map(shown, values)).items() if count > 1]:
        raise InputError(f"{key}={shown(values)[1:-1]} has {repeated[0]} more than once: give each value once.")
    return values
