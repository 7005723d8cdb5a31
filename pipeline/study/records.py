"""The variables of one study, as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drapsweep.pipeline.study.variables import VARIABLES, Variable
from drapsweep.solver.arrays import Array, Mask
from drapsweep.solver.model.zernike import TERMS

Records = dict[str, Array]  # by variable


def is_blank(values: Array, run_axes: int = 2) -> Mask:
    """For each run, whether its value is NaN throughout. The first axes count the runs: by default, cells × trials."""
    runs = values.shape[:run_axes]
    if values.dtype.kind != "f":
        return np.zeros(runs, bool)
    return np.asarray(np.isnan(values).reshape(*runs, -1).all(axis=-1))


@dataclass(frozen=True)
class VariableSet:
    ours: tuple[str, ...]
    own: Mapping[str, Variable]  # the user's metrics
    history_length: int

    @cached_property
    def names(self) -> tuple[str, ...]:
        """In the order in which they are written: `status` stays the last."""
        return *self.own, *self.ours

    def __getitem__(self, name: str) -> Variable:
        return self.own.get(name) or VARIABLES[name]

    def path(self, name: str) -> str:
        """Where a variable lies in the store."""
        return f"{self[name].group}/{name}".lstrip("/")

    def tail(self, name: str) -> tuple[int, ...]:
        """The shape of one run's value."""
        shapes = {None: (), "term": (TERMS,), "iteration": (self.history_length,)}
        return shapes[self[name].along]

    def blank(self, shape: tuple[int, ...]) -> Records:
        """Records of pending runs."""
        return {name: np.full(shape + self.tail(name), self[name].blank, self[name].dtype) for name in self.names}

    @property
    def bytes_per_run(self) -> int:
        return sum(values.nbytes for values in self.blank((1,)).values())
