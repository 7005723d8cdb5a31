"""The swept keys of a study, and the dimensions that they give its dataset."""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.values import Point, Value, distinct
from drapsweep.solver.arrays import Array


@dataclass(frozen=True)
class Dimension:
    """A dimension of the dataset, along which one key varies, or all the zipped keys together."""

    name: str
    keys: tuple[str, ...]
    size: int


@dataclass(frozen=True)
class Axes:
    """The values of each swept key. They span a cube, whose places are numbered with the last dimension fastest."""

    axes: dict[str, list[Value]]  # in the order of `keys.rank`; a zipped key has a value for each point
    zipped: tuple[str, ...] = ()  # the keys that share the dimension `point`

    @staticmethod
    def spanning(points: Sequence[Point], varied: Collection[str], together: Collection[str] = ()) -> "Axes":
        """Return axes that give exactly these combinations of the `varied` keys, with as few as possible zipped.

        The keys that are `together` stay zipped in any case.
        """

        def combinations(names: list[str]) -> list[list[Value]]:
            return distinct([[point[key] for key in names] for point in points])

        crossed = {}
        zipped = list(varied)
        for key in (each for each in varied if each not in together):
            values = distinct([point[key] for point in points])
            others = [each for each in zipped if each != key]
            if len(combinations(zipped)) == len(values) * len(combinations(others)):
                crossed[key] = values
                zipped = others
        columns = map(list, zip(*combinations(zipped), strict=True))
        return Axes(crossed | dict(zip(zipped, columns, strict=True)), tuple(zipped))

    @property
    def method_axes(self) -> list[str]:
        return [key for key in self.axes if keys.is_method(key)]

    @property
    def condition_axes(self) -> list[str]:
        return [key for key in self.axes if not keys.is_method(key)]

    @cached_property
    def dimensions(self) -> list[Dimension]:
        """The dimensions apart from the trial. `point` stands where the last of its keys would."""
        found = []
        for key, values in self.axes.items():
            if key not in self.zipped:
                found.append(Dimension(keys.dimension(key), (key,), len(values)))
            elif key == self.zipped[-1]:
                found.append(Dimension(keys.POINT, self.zipped, len(values)))
        return found

    @property
    def dimension_names(self) -> tuple[str, ...]:
        """The dimensions of a variable that has one value for each run, in the store's order."""
        return (*(each.name for each in self.dimensions), "trial")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(each.size for each in self.dimensions)

    def dimensions_of(self, axes: Collection[str]) -> list[Dimension]:
        return [each for each in self.dimensions if any(key in axes for key in each.keys)]

    def with_companions(self, axes: Collection[str]) -> list[str]:
        """Return these axes, and those that are zipped with them."""
        return [key for each in self.dimensions_of(axes) for key in each.keys]

    def size(self, axes: Collection[str] | None = None) -> int:
        """Return the number of places along the dimensions of some axes, or in the whole cube."""
        return math.prod(each.size for each in self.dimensions_of(self.axes if axes is None else axes))

    def points(self, axes: Collection[str]) -> Iterator[Point]:
        """Yield the values of these axes at every place along their dimensions."""
        dimensions = self.dimensions_of(axes)
        for places in itertools.product(*(range(each.size) for each in dimensions)):
            yield {
                key: self.axes[key][place]
                for each, place in zip(dimensions, places, strict=True)
                for key in each.keys
                if key in axes
            }

    def index_along(self, axes: Collection[str]) -> Array:
        """Return, for each place in the cube, which of `points(axes)` it lies at."""
        dimensions = self.dimensions_of(axes)
        shape = [each.size if each in dimensions else 1 for each in self.dimensions]
        return np.broadcast_to(np.arange(math.prod(shape), dtype=np.int32).reshape(shape), self.shape).ravel()
