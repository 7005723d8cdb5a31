"""Functions that format, compare and merge the values of keys, and turn them into axis labels."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

Value = Any  # a key's value: a number, a boolean, a string, None, or a list or mapping of those
Point = dict[str, Value]  # a value for each of some swept keys

# A message lists up to this many values. Of a longer list, it shows only the first and the last few.
_MAX_LISTED = 12
_FIRST_LISTED = 5
_LAST_LISTED = 2


class QuotedText(str):
    """A string that was written in quotes, and so stays a string even if its key has no declared type."""


def format_value(value: Any) -> str:
    """Format a value as text, such as `0.5`, `true`, `null` or `[1,2]`. A mapping comes out as a Python dict.

    Stored labels and the names of default folders are made from this text, so it must not change.
    """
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


def format_for_message(value: Any, format_scalar: Callable[[Any], str] = format_value) -> str:
    """Format a value as a user would type it, such as `0.5`, `[1,2]` or `{a:1,b:x}`.

    `format_scalar` formats whatever is neither a list nor a mapping, at any depth.
    """
    if isinstance(value, dict):
        return "{" + ",".join(f"{name}:{format_item(item, format_scalar)}" for name, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{','.join(format_item(item, format_scalar) for item in value)}]"
    return format_scalar(value)


def format_item(item: Any, format_scalar: Callable[[Any], str] = format_value) -> str:
    """Format an item of a list, a mapping or a sweep. Text is quoted if it was so written, or if it has a comma."""
    if isinstance(item, QuotedText) or (isinstance(item, str) and "," in item):
        return repr(str(item))
    return format_for_message(item, format_scalar)


def format_abridged(values: list[Value], separator: str = ", ") -> str:
    """Format a list of values for a message, leaving out the middle of a long list."""
    texts = list(map(format_value, values))
    if len(texts) > _MAX_LISTED:
        texts = [*texts[:_FIRST_LISTED], "…", *texts[-_LAST_LISTED:]]
    return separator.join(texts)


def distinct(values: list[Value]) -> list[Value]:
    """Return the values without repeats, in their order. The values need not be hashable."""
    firsts: dict[object, Value] = {}
    for value in values:
        firsts.setdefault(hashable(value), value)
    return list(firsts.values())


def is_number(value: Value) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def iter_strings(value: Value) -> Iterator[str]:
    """Yield every string in a value, including those nested in lists and in the values of mappings."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from iter_strings(item)


def map_strings(value: Value, change: Callable[[str], Value]) -> Value:
    """Return the value with `change` applied to every string, including those nested in lists and mappings."""
    if isinstance(value, list):
        return [map_strings(item, change) for item in value]
    if isinstance(value, dict):
        return {name: map_strings(item, change) for name, item in value.items()}
    return change(value) if isinstance(value, str) else value


def merge_values(*values: Value) -> Value:
    """Merge values so that each replaces the one before it, except that two mappings are merged recursively."""
    joined: Value = None
    for value in values:
        if isinstance(joined, dict) and isinstance(value, dict):
            value = joined | {name: merge_values(joined.get(name), item) for name, item in value.items()}
        joined = value
    return joined


def is_interpolated(value: Value) -> bool:
    """Return whether the value contains an interpolation, such as `${noise.snr_db}`."""
    return any("${" in text for text in iter_strings(value))


def hashable(value: Value) -> Hashable:
    """Return a hashable form of a value, which is equal for equal values. NaN counts as equal to itself."""
    if isinstance(value, list | tuple):
        return tuple(map(hashable, value))
    if isinstance(value, dict):
        return frozenset((name, hashable(item)) for name, item in value.items())
    if value != value:  # only NaN is unequal to itself
        return "nan"
    return value  # type: ignore[no-any-return]


def split_element(name: str) -> tuple[str, int | None]:
    """Split a name such as `defocus.0` into its list and its index. For any other name, return (name, None)."""
    list_name, _, index = name.rpartition(".")
    if list_name and index.isascii() and index.isdigit():
        return list_name, int(index)
    return name, None


def is_numeric(values: list[Value]) -> bool:
    """Return whether all the values are numbers or booleans."""
    return all(isinstance(value, int | float) for value in values)


def axis_labels(values: list[Value]) -> list[Value]:
    """Return the labels of an axis: the values themselves if all are numeric, and otherwise their text."""
    return values if is_numeric(values) else list(map(format_value, values))


def sort_if_numeric(values: list[Value]) -> list[Value]:
    """Return the values sorted if all are numeric, and otherwise in the order given."""
    return sorted(values) if is_numeric(values) else values
