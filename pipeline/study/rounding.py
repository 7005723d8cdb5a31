"""Numbers that differ only by rounding, as 0.1 + 0.2 and 0.3 do. They are one value of a key."""

import bisect
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable

import numpy as np

from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.settings import Choice
from drapsweep.pipeline.study.sweep import Exclusion, Sweep
from drapsweep.pipeline.study.values import Value, is_number

_TYPED_DIGITS = 12  # a number with more was computed
_ROUNDING = 1e-13  # what a sum of some hundreds of steps can be off by: of its size, or near 0 of 1
_FINEST_RESIDUE = 2.0**-62  # what such a sum leaves in place of 0 is a multiple of this


def _was_computed(number: float) -> bool:
    return float(f"{number:.{_TYPED_DIGITS}g}") != number


def _is_rounded(computed: float, meant: float) -> bool:
    if not _was_computed(computed):
        return False
    if meant == 0:
        return abs(computed) < _ROUNDING and (computed / _FINEST_RESIDUE).is_integer()
    with np.errstate(over="ignore"):
        is_single_precision = float(np.float32(meant)) == computed
    return is_single_precision or math.isclose(computed, meant, rel_tol=_ROUNDING)


def _are_alike(one: float, other: float) -> bool:
    return one == other or _is_rounded(one, other) or _is_rounded(other, one)


def are_alike(one: Value, other: Value) -> bool:
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(are_alike, one, other))
    if is_number(one) and is_number(other):
        return _are_alike(one, other)
    return bool(one == other)


class KnownValues:
    """The values that a key has already."""

    def __init__(self, values: Iterable[Value]) -> None:
        values = list(values)
        self._numbers = sorted(filter(is_number, values))
        self._lists = [value for value in values if isinstance(value, list)]

    def version_of(self, value: Value) -> Value:
        """The known one that it differs from only by rounding; otherwise itself."""
        near = self._lists if isinstance(value, list) else []
        if isinstance(value, float):
            place = bisect.bisect_left(self._numbers, value)
            near = self._numbers[max(place - 1, 0) : place + 1]
        if value in near:
            return value
        return next((each for each in near if are_alike(each, value)), value)


def without_roundings(values: list[Value]) -> list[Value]:
    """Of numbers that are alike, the one that was typed, or else the least."""
    numbers = sorted({value for value in values if isinstance(value, float)})
    dropped = set()
    for lower, higher in itertools.pairwise(numbers):
        if _are_alike(lower, higher):
            dropped.add(lower if _was_computed(lower) and not _was_computed(higher) else higher)
    return [value for value in values if not (isinstance(value, float) and value in dropped)]


def as_known_in(known: Sweep, sweep: Sweep) -> Sweep:
    """Return the sweep with each number that differs only by rounding from a known one replaced by that one."""
    values_of = functools.cache(lambda key: KnownValues(known.values(key)))

    def replaced(key: str, values: list[Value]) -> list[Value]:
        return list(map(values_of(key).version_of, values))

    def with_known_parameters(group: str, choice: Choice) -> Choice:
        values = {
            name: values_of(keys.parameter_key(group, name)).version_of(each)
            for name, each in choice.parameters.items()
        }
        return dataclasses.replace(choice, parameters=values)

    result = dataclasses.replace(
        sweep,
        fixed={key: values_of(key).version_of(value) for key, value in sweep.fixed.items()},
        axes={key: replaced(key, values) for key, values in sweep.axes.items()},
        choices={
            group: {name: with_known_parameters(group, choice) for name, choice in named.items()}
            for group, named in sweep.choices.items()
        },
        own_values={
            key: {algorithm: replaced(key, values) for algorithm, values in lists.items()}
            for key, lists in sweep.own_values.items()
        },
        excluded=tuple(
            Exclusion({key: replaced(key, values) for key, values in each.values.items()}) for each in sweep.excluded
        ),
    )
    return sweep if result == sweep else result  # which keeps a table that has been built
