"""The values of an interpolation, at each combination of the swept keys that it turns out to depend on."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

from drapsweep.pipeline.config import zipping
from drapsweep.pipeline.config.assignments import Assignment, raw_values
from drapsweep.pipeline.config.expressions import sweep_values
from drapsweep.pipeline.config.globs import without_glob
from drapsweep.pipeline.config.scope import UndecidedError
from drapsweep.pipeline.config.spacing import MAX_AXIS_VALUES
from drapsweep.pipeline.config.spans import Span
from drapsweep.pipeline.config.study_scope import StudyScope
from drapsweep.pipeline.config.sweep import Point
from drapsweep.pipeline.config.values import is_interpolated
from drapsweep.pipeline.schema.settings import Value, hashable
from drapsweep.solver.errors import InputError


@dataclass(frozen=True)
class Follower:
    """An assignment whose value may be an interpolation."""

    assignment: Assignment
    owner: Point = field(default_factory=dict)  # the group and the choice, if it stands in a choice's file

    @property
    def key(self) -> str:
        return self.assignment.key


class Stepper:
    def __init__(self, study: StudyScope) -> None:
        self._study = study

    def follower(self, key: str) -> Follower:
        return Follower(self._study.assignment(key))

    @functools.cached_property
    def zipped(self) -> list[str]:
        """Of the keys that `zip` names, those that have values of their own."""
        given = self._study.given
        return [key for key in zipping.zipped_keys(given.get("zip")) if given.get(key).swept]

    def value_at(self, follower: Follower, point: Point) -> Value:
        """For a swept key, all its values. It raises UndecidedError if the point lacks a key that it needs."""
        assignment = follower.assignment
        if not is_interpolated(assignment.value):
            return assignment.value
        with assignment.located():
            value = self._study.at(point | follower.owner).resolved(assignment)
            if not assignment.swept:
                return value
            swept = dataclasses.replace(assignment, value=sweep_values(assignment.key, value))
            return without_glob(swept, self._study.tree, self._study.folders).value

    def _values_at(self, follower: Follower, point: Point) -> list[Value]:
        assignment = dataclasses.replace(follower.assignment, value=self.value_at(follower, point))
        with assignment.located():
            if isinstance(assignment.value, Span | dict) and assignment.swept:
                kind = "an interval" if isinstance(assignment.value, Span) else "a list for each algorithm"
                raise InputError(
                    f"{assignment.key} is {kind}, so it cannot step with another key by an interpolation: "
                    "give it one list of values."
                )
            return raw_values(assignment)

    def _decided(self, point: Point, follower: Follower, waiting: tuple[str, ...] = ()) -> Iterator[Point]:
        """The `waiting` keys need this one's value."""
        if follower.key in point:
            yield point
            return
        if follower.key in waiting:
            raise InputError(f"{follower.assignment.cited} depends on itself: give one of the keys a value.")
        together = list(map(self.follower, self.zipped)) if follower.key in self.zipped else [follower]
        try:
            columns = {each.key: self._values_at(each, point) for each in together}
        except UndecidedError as error:
            for wider in self._decided(point, self.follower(error.awaited), (*waiting, follower.key)):
                yield from self._decided(wider, follower, waiting)
            return
        zipping.check_equal(tuple(columns), {key: len(values) for key, values in columns.items()})
        for values in zip(*columns.values(), strict=True):
            yield point | dict(zip(columns, values, strict=True))

    def first_point(self, follower: Follower) -> Point:
        """Return the follower's first value, with the first values of the keys that it depends on."""
        return next(self._decided({}, follower))

    def has_more_values(self, follower: Follower, count: int) -> bool:
        """Return whether the follower has over `count` different values. It resolves no more than it needs to."""
        seen = set()
        for point in itertools.islice(self._decided({}, follower), MAX_AXIS_VALUES + 1):
            seen.add(hashable(point[follower.key]))
            if len(seen) > count:
                return True
        return False

    def points(self, follower: Follower, among: list[Point] | None = None) -> list[Point]:
        """Each of those points, with each value of the follower and of whatever that depends on."""
        wider = (each for point in among or [{}] for each in self._decided(point, follower))
        found = list(itertools.islice(wider, MAX_AXIS_VALUES + 1))
        if len(found) > MAX_AXIS_VALUES:
            raise InputError(
                f"{follower.key} steps with over {MAX_AXIS_VALUES:,} combinations of swept keys: take fewer values."
            )
        return found

    def together(self, followers: list[Follower]) -> list[Point]:
        """Of them all and of the zipped keys. Every point has the same keys."""
        points: list[Point] = [{}]
        for follower in followers:
            points = self.points(follower, points)
        for key in dict.fromkeys([*(key for point in points for key in point), *self.zipped]):
            points = self.points(self.follower(key), points)
        return points
