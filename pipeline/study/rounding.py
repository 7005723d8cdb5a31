"""Matching of numbers that differ only by floating-point rounding, as 0.1 + 0.2 and 0.3 do.

Such numbers are called alike, and they count as one value of a key.
"""

import bisect
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable

import numpy as np

from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.sweep import Exclusion, Sweep
from drapsweep.pipeline.study.values import Value, is_number

_TYPED_DIGITS = 12  # a number with more significant digits than this is taken to be computed, not typed
# The rounding error that a sum of some hundreds of terms may have. It is relative, or absolute if the sum should be 0.
_ROUNDING = 1e-13
# The spacing of floats near 0.001. A sum of terms that are at least as large is a multiple of it, even if they cancel:
# 0.1 + 0.2 − 0.3 gives 256 times this. A tiny number that is meant as it is, such as 1e-14 / 3, is rarely a multiple.
_FINEST_RESIDUE = 2.0**-62


def _was_computed(number: float) -> bool:
    return float(f"{number:.{_TYPED_DIGITS}g}") != number


def _is_rounded(computed: float, meant: float) -> bool:
    """Return whether `computed` is `meant` with a rounding error, from arithmetic or from a cast to float32."""
    if not _was_computed(computed):
        return False
    if meant == 0:
        return abs(computed) < _ROUNDING and (computed / _FINEST_RESIDUE).is_integer()
    with np.errstate(over="ignore"):
        is_single_precision = float(np.float32(meant)) == computed
    return is_single_precision or math.isclose(computed, meant, rel_tol=_ROUNDING)


def _are_numbers_alike(one: float, other: float) -> bool:
    return one == other or _is_rounded(one, other) or _is_rounded(other, one)


def are_alike(one: Value, other: Value) -> bool:
    """Return whether two values are equal apart from rounding. Lists are compared element by element."""
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(are_alike, one, other))
    if is_number(one) and is_number(other):
        return _are_numbers_alike(one, other)
    return bool(one == other)


class KnownValues:
    """The values that a key already has, against which new values are matched."""

    def __init__(self, values: Iterable[Value]) -> None:
        values = list(values)
        self._numbers = sorted(filter(is_number, values))
        self._lists = [value for value in values if isinstance(value, list)]

    def match(self, value: Value) -> Value:
        """Return the known value that differs from this one only by rounding, or else the value itself."""
        near = self._lists if isinstance(value, list) else []
        if isinstance(value, float):
            index = bisect.bisect_left(self._numbers, value)
            # Only the two known numbers on either side of the value need to be tried.
            near = self._numbers[max(index - 1, 0) : index + 1]
        if value in near:
            return value
        return next((each for each in near if are_alike(each, value)), value)


def drop_near_duplicates(values: list[Value]) -> list[Value]:
    """Return the values without near-duplicates. Of two alike numbers, keep the typed one, or else the lower."""
    numbers = sorted({value for value in values if isinstance(value, float)})
    dropped = set()
    for lower, higher in itertools.pairwise(numbers):
        if _are_numbers_alike(lower, higher):
            dropped.add(lower if _was_computed(lower) and not _was_computed(higher) else higher)
    return [value for value in values if not (isinstance(value, float) and value in dropped)]


def snap_to_known(known: Sweep, sweep: Sweep) -> Sweep:
    """Return `sweep` with its numbers replaced by alike ones from `known`, wherever the same key has one there.

    This covers fixed values, axes, parameters, each algorithm's own lists of values (`own_values`) and exclusions.
    """
    known_values = functools.cache(lambda key: KnownValues(known.values(key)))

    def snap(key: str, values: list[Value]) -> list[Value]:
        return list(map(known_values(key).match, values))

    def with_known_parameters(group: str, choice: Choice) -> Choice:
        values = {
            name: known_values(keys.parameter_key(group, name)).match(each) for name, each in choice.parameters.items()
        }
        return dataclasses.replace(choice, parameters=values)

    result = dataclasses.replace(
        sweep,
        fixed={key: known_values(key).match(value) for key, value in sweep.fixed.items()},
        axes={key: snap(key, values) for key, values in sweep.axes.items()},
        choices={
            group: {name: with_known_parameters(group, choice) for name, choice in named.items()}
            for group, named in sweep.choices.items()
        },
        own_values={
            key: {algorithm: snap(key, values) for algorithm, values in lists.items()}
            for key, lists in sweep.own_values.items()
        },
        excluded=tuple(
            Exclusion({key: snap(key, values) for key, values in each.values.items()}) for each in sweep.excluded
        ),
    )
    # If nothing has changed, return the original, which may have its table of cells cached.
    return sweep if result == sweep else result
