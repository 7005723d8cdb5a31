"""The variables that one study stores, and the arrays that hold their values."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drapsweep.pipeline.study.variables import VARIABLES, TrailingDimension, Variable
from drapsweep.solver.arrays import Array, Mask

Records = dict[str, Array]  # by variable


def is_blank(values: Array, run_axes: int = 2) -> Mask:
    """Return, for each run, whether its value is all NaN. The first axes count the runs: by default, cells × trials."""
    if values.dtype.kind != "f":
        return np.zeros(values.shape[:run_axes], bool)
    return np.asarray(np.isnan(values).all(axis=tuple(range(run_axes, values.ndim))))


@dataclass(frozen=True)
class VariableSet:
    """The variables of one study, with the lengths that their trailing dimensions have in it."""

    ours: tuple[str, ...]
    own: Mapping[str, Variable]  # the user's metrics
    sizes: Mapping[str, int]  # by the name of the dimension

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names in the order in which they are written, so that `status` is the last."""
        return *self.own, *self.ours

    @property
    def dimensions(self) -> list[TrailingDimension]:
        found = {each.name: each for name in self.names for each in self[name].dims}
        return [found[name] for name in sorted(found)]

    def __getitem__(self, name: str) -> Variable:
        return self.own.get(name) or VARIABLES[name]

    def path(self, name: str) -> str:
        """Return where a variable lies in the store."""
        return f"{self[name].group}/{name}".lstrip("/")

    def value_shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of one run's value."""
        return tuple(self.sizes[each] for each in self[name].dimension_names)

    def blank(self, shape: tuple[int, ...]) -> Records:
        """Return the records of pending runs."""
        return {
            name: np.full(shape + self.value_shape(name), self[name].blank, self[name].dtype) for name in self.names
        }

    @property
    def bytes_per_run(self) -> int:
        return sum(values.nbytes for values in self.blank((1,)).values())
