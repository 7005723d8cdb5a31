"""The values of keys: as text, as labels of an axis, and within lists and mappings."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

Value = Any  # of a key: a number, a boolean, text, None, or a list or mapping of them
Point = dict[str, Value]  # a value for each of some swept keys

_MOST_LISTED = 12  # values in a message
_FIRST_LISTED = 5  # of more than that
_LAST_LISTED = 2


class Quoted(str):
    """Text that was written in quotes, and so stays text where a key has no type."""


def format_value(value: Any) -> str:
    """A value as it would be typed."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(format_value, value))}]"
    if isinstance(value, float):
        short = f"{value:g}"
        return short if float(short) == value else repr(value)
    if isinstance(value, bool):
        return str(value).lower()
    if value is None:
        return "null"
    return str(value)


def abridged(values: list[Value], separator: str = ", ") -> str:
    """Values for a message; of many, the first and the last few."""
    texts = list(map(format_value, values))
    if len(texts) > _MOST_LISTED:
        texts = [*texts[:_FIRST_LISTED], "…", *texts[-_LAST_LISTED:]]
    return separator.join(texts)


def distinct(values: list[Value]) -> list[Value]:
    firsts: dict[object, Value] = {}
    for value in values:
        firsts.setdefault(hashable(value), value)
    return list(firsts.values())


def is_number(value: Value) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def texts_in(value: Value) -> Iterator[str]:
    """Those within lists and mappings too."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from texts_in(item)


def with_texts(value: Value, change: Callable[[str], Value]) -> Value:
    """The value with each of those changed."""
    if isinstance(value, list):
        return [with_texts(item, change) for item in value]
    if isinstance(value, dict):
        return {name: with_texts(item, change) for name, item in value.items()}
    return change(value) if isinstance(value, str) else value


def merged(*values: Value) -> Value:
    """The last wins, but mappings are joined."""
    joined: Value = None
    for value in values:
        if isinstance(joined, dict) and isinstance(value, dict):
            value = joined | {name: merged(joined.get(name), item) for name, item in value.items()}
        joined = value
    return joined


def is_interpolated(value: Value) -> bool:
    return any("${" in text for text in texts_in(value))


def hashable(value: Value) -> Hashable:
    if isinstance(value, list | tuple):
        return tuple(map(hashable, value))
    if isinstance(value, dict):
        return frozenset((name, hashable(item)) for name, item in value.items())
    if value != value:  # NaN, which is unequal to itself
        return "nan"
    return value  # type: ignore[no-any-return]


def element_of(name: str) -> tuple[str, int | None]:
    """The list and the place in it that a name such as defocus.0 stands for; any other name, and None."""
    whole, _, place = name.rpartition(".")
    if whole and place.isascii() and place.isdigit():
        return whole, int(place)
    return name, None


def is_numeric(values: list[Value]) -> bool:
    """Return whether an axis is of numbers or of booleans."""
    return all(isinstance(value, int | float) for value in values)


def coordinate(values: list[Value]) -> list[Value]:
    """Return an axis's labels: numbers and booleans as themselves, and anything else as text."""
    return values if is_numeric(values) else list(map(format_value, values))


def ordered(values: list[Value]) -> list[Value]:
    """Return numbers sorted, and anything else in the order given."""
    return sorted(values) if is_numeric(values) else values
