"""The reading and checking of the key `zip`, which names axes that advance together and are not crossed."""

from collections.abc import Collection

from drapsweep.pipeline.config.parse.assignments import Assignment
from drapsweep.pipeline.config.parse.catalogue import swept_key_suggestion
from drapsweep.pipeline.messages import format_count
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.values import format_value
from drapsweep.solver.errors import InputError

_EXAMPLE = "'zip=[noise.snr_db,iterations]'"


def listed_keys(assignment: Assignment, example: str) -> tuple[str, ...]:
    """Return the keys that `zip` or `one_at_a_time` names, in the order in which they were typed."""
    names = assignment.value or []
    if isinstance(names, str):
        names = names.split(",")
    with assignment.locate_errors():
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise InputError(f"{assignment} cannot be used: give one list of keys, as in {example}.")
        zipped = tuple(map(keys.canonical_key, names))
        if len(zipped) == 1 or len(set(zipped)) < len(zipped):
            raise InputError(
                f"{assignment.key}={format_value(zipped)} cannot be used: name two keys or more, each once, as in "
                f"{example}."
            )
    return zipped


def zipped_keys(assignment: Assignment) -> tuple[str, ...]:
    return listed_keys(assignment, _EXAMPLE)


def check_lengths(zipped: tuple[str, ...], lengths: dict[str, int], known: Collection[str]) -> None:
    """Raise InputError unless the zipped keys all exist, can be swept, and have equally many values.

    `lengths` has the number of values of each swept key, and `known` has all the keys of the study.
    """
    for key in zipped:
        if key not in known:
            raise InputError(
                f"zip={format_value(zipped)} names {key}, which is not a key of this study. {_hint(key, lengths)}"
            )
        if not keys.can_be_swept(key):
            raise InputError(f"zip={format_value(zipped)} names {key}, which cannot be swept: leave it out.")
    check_equal_lengths(zipped, lengths)


def check_equal_lengths(zipped: tuple[str, ...], lengths: dict[str, int]) -> None:
    """Raise InputError unless the zipped keys have equally many values."""
    if len({lengths.get(key, 0) for key in zipped}) > 1:
        each = ", ".join(_describe_length(key, lengths) for key in zipped)
        raise InputError(
            f"zip={format_value(zipped)} needs axes of equal length, but {each}. Give each key one value for every "
            "point."
        )


def _hint(key: str, swept: Collection[str]) -> str:
    if not swept:
        return "Name keys that have several values."
    return swept_key_suggestion(key, swept)


def _describe_length(key: str, lengths: dict[str, int]) -> str:
    if key not in lengths:
        return f"{key} is not swept"
    return f"{key} has {format_count(lengths[key], 'value')}"
