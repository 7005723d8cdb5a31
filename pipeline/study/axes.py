"""The swept keys of a study, and the dimensions that they give its dataset.

An axis is a swept key with its values. Normally each axis is a dimension of its own, so that every combination of
values occurs. Zipped axes step together instead, along one shared dimension that is named `point`.

The cube is the array that all these dimensions span, without the trials. A position is a flat index into the cube, in C
order.
"""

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
    """The values of each swept key, which together span the cube."""

    # each key's values, in the order of `keys.sort_key`; a zipped key has one value for each point
    axes: dict[str, list[Value]]
    zipped: tuple[str, ...] = ()  # the keys that share the dimension `point`

    @staticmethod
    def from_points(points: Sequence[Point], varied: Collection[str], together: Collection[str] = ()) -> "Axes":
        """Return axes that give exactly the combinations that the `varied` keys have in the points.

        A key gets a dimension of its own where that is possible. The other keys, and all those in `together`, are
        zipped.
        """

        def combinations(names: list[str]) -> list[list[Value]]:
            return distinct([[point[key] for key in names] for point in points])

        crossed = {}
        zipped = list(varied)
        for key in (each for each in varied if each not in together):
            values = distinct([point[key] for point in points])
            others = [each for each in zipped if each != key]
            # The key can be a dimension of its own if each of its values occurs with every combination of the others.
            if len(combinations(zipped)) == len(values) * len(combinations(others)):
                crossed[key] = values
                zipped = others
        columns = map(list, zip(*combinations(zipped), strict=True))
        return Axes(crossed | dict(zip(zipped, columns, strict=True)), tuple(zipped))

    @property
    def method_axes(self) -> list[str]:
        return [key for key in self.axes if keys.is_method_key(key)]

    @property
    def condition_axes(self) -> list[str]:
        return [key for key in self.axes if not keys.is_method_key(key)]

    @cached_property
    def dimensions(self) -> list[Dimension]:
        """The dimensions of the cube. `point` stands where the last zipped key would."""
        result = []
        for key, values in self.axes.items():
            if key not in self.zipped:
                result.append(Dimension(keys.dimension_name(key), (key,), len(values)))
            elif key == self.zipped[-1]:
                result.append(Dimension(keys.POINT, self.zipped, len(values)))
        return result

    @property
    def dimension_names(self) -> tuple[str, ...]:
        """The dimensions of a variable that has one value for each run, in the store's order."""
        return (*(each.name for each in self.dimensions), "trial")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(each.size for each in self.dimensions)

    def dimensions_for(self, axes: Collection[str]) -> list[Dimension]:
        """Return the dimensions along which any of these axes varies."""
        return [each for each in self.dimensions if any(key in axes for key in each.keys)]

    def with_zipped_partners(self, axes: Collection[str]) -> list[str]:
        """Return these axes, and all the axes that are zipped with them."""
        return [key for each in self.dimensions_for(axes) for key in each.keys]

    def size(self, axes: Collection[str] | None = None) -> int:
        """Return the number of positions along the dimensions of some axes, or by default in the whole cube."""
        return math.prod(each.size for each in self.dimensions_for(self.axes if axes is None else axes))

    def points(self, axes: Collection[str]) -> Iterator[Point]:
        """Yield the values of these axes at every position along their dimensions, in C order."""
        dimensions = self.dimensions_for(axes)
        for indices in itertools.product(*(range(each.size) for each in dimensions)):
            yield {
                key: self.axes[key][index]
                for each, index in zip(dimensions, indices, strict=True)
                for key in each.keys
                if key in axes
            }

    def index_along(self, axes: Collection[str]) -> Array:
        """Return, for each position in the cube, the index of its values in `points(axes)`."""
        dimensions = self.dimensions_for(axes)
        shape = [each.size if each in dimensions else 1 for each in self.dimensions]
        return np.broadcast_to(np.arange(math.prod(shape), dtype=np.int32).reshape(shape), self.shape).ravel()
