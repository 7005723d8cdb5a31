"""Functions that format counts, lists, durations and file sizes for messages."""

from collections.abc import Sequence

_DURATIONS = (("days", 86400), ("h", 3600), ("min", 60))  # each unit with its length in seconds
_MIN_AMOUNT_OF_UNIT = 1.5  # a duration of less than this many of a unit is given in the next smaller unit
_MAX_LISTED_NAMES = 5
_SIZES = (("TB", 1e12), ("GB", 1e9), ("MB", 1e6))  # each unit with its size in bytes


def format_count(count: int, noun: str) -> str:
    """Format a count with its noun, as in "1 run" or "1,200 runs"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {noun}s"


def format_list(names: Sequence[str]) -> str:
    """Join names as in "a, b and c". A list of more than five is shortened to "a, b, c, d and 3 others"."""
    if len(names) > _MAX_LISTED_NAMES:
        named = names[: _MAX_LISTED_NAMES - 1]
        names = [*named, f"{len(names) - len(named):,} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def format_duration(seconds: float) -> str:
    """Format a duration in a unit that suits it, as in "45 s" or "2.5 h"."""
    for unit, length in _DURATIONS:
        if seconds >= _MIN_AMOUNT_OF_UNIT * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.0f} s"


def format_file_size(byte_count: float) -> str:
    """Format a number of bytes in a decimal unit that suits it, as in "12 kB" or "3.4 GB"."""
    for unit, size in _SIZES:
        if byte_count >= size:
            return f"{byte_count / size:.1f} {unit}"
    return f"{byte_count / 1e3:.0f} kB"
