"""The values of an interpolation at each combination of the swept keys that it depends on.

Those keys are not known in advance. Resolving the interpolation raises `UndecidedError` for the first swept key that it
needs, and is then tried again with each value of that key. A point is a mapping from keys to one value each. Zipped
keys advance together, and are not crossed.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

from drapsweep.pipeline.config.compose.globs import expand_glob
from drapsweep.pipeline.config.compose.scope import UndecidedError
from drapsweep.pipeline.config.parse.assignments import Assignment, raw_values
from drapsweep.pipeline.config.parse.expressions import sweep_values
from drapsweep.pipeline.config.resolve import zipping
from drapsweep.pipeline.config.resolve.study_scope import StudyScope
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.limits import MAX_AXIS_VALUES
from drapsweep.pipeline.study.values import Point, Value, hashable, is_interpolated
from drapsweep.solver.errors import InputError


@dataclass(frozen=True)
class DependentKey:
    """A key whose value may be an interpolation, and so may depend on other keys."""

    assignment: Assignment
    owner: Point = field(default_factory=dict)  # {group: choice}, if the assignment is in a choice's file

    @property
    def key(self) -> str:
        return self.assignment.key


class DependencyResolver:
    """A resolver that finds the points at which interpolated keys must be evaluated, and their values there."""

    def __init__(self, study: StudyScope) -> None:
        self._study = study

    def dependent(self, key: str) -> DependentKey:
        """Return the study's assignment to a key, as a `DependentKey`."""
        return DependentKey(self._study.assignment(key))

    @functools.cached_property
    def zipped(self) -> list[str]:
        """The swept keys that `zip` names. A key that is only an interpolation of a swept key is left out."""
        config = self._study.config
        return [key for key in zipping.zipped_keys(config.get("zip")) if config.get(key).swept]

    def value_at(self, dependent: DependentKey, point: Point) -> Value:
        """Return the key's resolved value at a point. For a swept key, that is the whole sweep.

        Raise UndecidedError if the value depends on a swept key that the point does not have.
        """
        assignment = dependent.assignment
        if not is_interpolated(assignment.value):
            return assignment.value
        with assignment.locate_errors():
            value = self._study.at(point | dependent.owner).resolve(assignment)
            if not assignment.swept:
                return value
            swept = dataclasses.replace(assignment, value=sweep_values(assignment.key, value))
            return expand_glob(swept, self._study.tree, self._study.folders).value

    def _values_at(self, dependent: DependentKey, point: Point) -> list[Value]:
        """Return the key's values at a point as a list, which has one item unless the key is swept."""
        assignment = dataclasses.replace(dependent.assignment, value=self.value_at(dependent, point))
        with assignment.locate_errors():
            if isinstance(assignment.value, Span | dict) and assignment.swept:
                kind = "an interval" if isinstance(assignment.value, Span) else "a list for each algorithm"
                raise InputError(
                    f"{assignment.key} is {kind}, so it cannot step with another key by an interpolation: "
                    "give it one list of values."
                )
            return raw_values(assignment)

    def _extend_point(self, point: Point, dependent: DependentKey, waiting: tuple[str, ...] = ()) -> Iterator[Point]:
        """Yield the point extended with each value of the dependent key, and of the swept keys that it needs.

        Zipped keys get their values together. `waiting` holds the keys that need this key's value, to detect cycles.
        """
        if dependent.key in point:
            yield point
            return
        if dependent.key in waiting:
            raise InputError(
                f"{dependent.assignment.text_with_location} depends on itself: give one of the keys a value."
            )
        together = list(map(self.dependent, self.zipped)) if dependent.key in self.zipped else [dependent]
        try:
            columns = {each.key: self._values_at(each, point) for each in together}
        except UndecidedError as error:
            for extended in self._extend_point(point, self.dependent(error.undecided_key), (*waiting, dependent.key)):
                yield from self._extend_point(extended, dependent, waiting)
            return
        zipping.check_equal_lengths(tuple(columns), {key: len(values) for key, values in columns.items()})
        for values in zip(*columns.values(), strict=True):
            yield point | dict(zip(columns, values, strict=True))

    def first_point(self, dependent: DependentKey) -> Point:
        """Return the point with the first value of the dependent key and of each key that it depends on."""
        return next(self._extend_point({}, dependent))

    def has_more_values(self, dependent: DependentKey, count: int) -> bool:
        """Return whether the dependent key has over `count` different values. It resolves no more than it needs to."""
        seen = set()
        for point in itertools.islice(self._extend_point({}, dependent), MAX_AXIS_VALUES + 1):
            seen.add(hashable(point[dependent.key]))
            if len(seen) > count:
                return True
        return False

    def points(self, dependent: DependentKey, base_points: list[Point] | None = None) -> list[Point]:
        """Return a point for every value of the dependent key and of the keys that it needs.

        If `base_points` are given, each of them is extended in that way.
        """
        extended = (each for point in base_points or [{}] for each in self._extend_point(point, dependent))
        result = list(itertools.islice(extended, MAX_AXIS_VALUES + 1))
        if len(result) > MAX_AXIS_VALUES:
            raise InputError(
                f"{dependent.key} steps with over {MAX_AXIS_VALUES:,} combinations of swept keys: take fewer values."
            )
        return result

    def joint_points(self, dependents: list[DependentKey]) -> list[Point]:
        """Return every combination of values of the dependent keys, the keys that they need, and the zipped keys.

        Every point has the same keys.
        """
        points: list[Point] = [{}]
        for dependent in dependents:
            points = self.points(dependent, points)
        for key in dict.fromkeys([*(key for point in points for key in point), *self.zipped]):
            points = self.points(self.dependent(key), points)
        return points
