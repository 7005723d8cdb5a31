"""The values of an interpolation, at each combination of the swept keys that it turns out to depend on."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

from drapsweep.pipeline.config.compose.globs import without_glob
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
    """An assignment whose value may be an interpolation."""

    assignment: Assignment
    owner: Point = field(default_factory=dict)  # the group and the choice, if it stands in a choice's file

    @property
    def key(self) -> str:
        return self.assignment.key


class DependencyResolver:
    def __init__(self, study: StudyScope) -> None:
        self._study = study

    def dependent(self, key: str) -> DependentKey:
        return DependentKey(self._study.assignment(key))

    @functools.cached_property
    def zipped(self) -> list[str]:
        """Of the keys that `zip` names, those that have values of their own."""
        given = self._study.given
        return [key for key in zipping.zipped_keys(given.get("zip")) if given.get(key).swept]

    def value_at(self, dependent: DependentKey, point: Point) -> Value:
        """For a swept key, all its values. It raises UndecidedError if the point lacks a key that it needs."""
        assignment = dependent.assignment
        if not is_interpolated(assignment.value):
            return assignment.value
        with assignment.located():
            value = self._study.at(point | dependent.owner).resolved(assignment)
            if not assignment.swept:
                return value
            swept = dataclasses.replace(assignment, value=sweep_values(assignment.key, value))
            return without_glob(swept, self._study.tree, self._study.folders).value

    def _values_at(self, dependent: DependentKey, point: Point) -> list[Value]:
        assignment = dataclasses.replace(dependent.assignment, value=self.value_at(dependent, point))
        with assignment.located():
            if isinstance(assignment.value, Span | dict) and assignment.swept:
                kind = "an interval" if isinstance(assignment.value, Span) else "a list for each algorithm"
                raise InputError(
                    f"{assignment.key} is {kind}, so it cannot step with another key by an interpolation: "
                    "give it one list of values."
                )
            return raw_values(assignment)

    def _decided(self, point: Point, dependent: DependentKey, waiting: tuple[str, ...] = ()) -> Iterator[Point]:
        """The `waiting` keys need this one's value."""
        if dependent.key in point:
            yield point
            return
        if dependent.key in waiting:
            raise InputError(f"{dependent.assignment.cited} depends on itself: give one of the keys a value.")
        together = list(map(self.dependent, self.zipped)) if dependent.key in self.zipped else [dependent]
        try:
            columns = {each.key: self._values_at(each, point) for each in together}
        except UndecidedError as error:
            for wider in self._decided(point, self.dependent(error.awaited), (*waiting, dependent.key)):
                yield from self._decided(wider, dependent, waiting)
            return
        zipping.check_equal(tuple(columns), {key: len(values) for key, values in columns.items()})
        for values in zip(*columns.values(), strict=True):
            yield point | dict(zip(columns, values, strict=True))

    def first_point(self, dependent: DependentKey) -> Point:
        """Return the dependent key's first value, with the first values of the keys that it depends on."""
        return next(self._decided({}, dependent))

    def has_more_values(self, dependent: DependentKey, count: int) -> bool:
        """Return whether the dependent key has over `count` different values. It resolves no more than it needs to."""
        seen = set()
        for point in itertools.islice(self._decided({}, dependent), MAX_AXIS_VALUES + 1):
            seen.add(hashable(point[dependent.key]))
            if len(seen) > count:
                return True
        return False

    def points(self, dependent: DependentKey, among: list[Point] | None = None) -> list[Point]:
        """Each of those points, with each value of the dependent key and of whatever that depends on."""
        wider = (each for point in among or [{}] for each in self._decided(point, dependent))
        found = list(itertools.islice(wider, MAX_AXIS_VALUES + 1))
        if len(found) > MAX_AXIS_VALUES:
            raise InputError(
                f"{dependent.key} steps with over {MAX_AXIS_VALUES:,} combinations of swept keys: take fewer values."
            )
        return found

    def together(self, dependents: list[DependentKey]) -> list[Point]:
        """Of them all and of the zipped keys. Every point has the same keys."""
        points: list[Point] = [{}]
        for dependent in dependents:
            points = self.points(dependent, points)
        for key in dict.fromkeys([*(key for point in points for key in point), *self.zipped]):
            points = self.points(self.dependent(key), points)
        return points
