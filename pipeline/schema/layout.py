"""The variables of one study, as arrays."""

from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.schema.variables import VARIABLES
from drapsweep.solver.arrays import Array
from drapsweep.solver.model.zernike import TERMS

Records = dict[str, Array]  # by variable


@dataclass(frozen=True)
class Layout:
    names: tuple[str, ...]
    history_length: int

    def tail(self, name: str) -> tuple[int, ...]:
        """The shape of one run's value."""
        shapes = {None: (), "term": (TERMS,), "iteration": (self.history_length,)}
        return shapes[VARIABLES[name].along]

    def blank(self, shape: tuple[int, ...]) -> Records:
        """Records of pending runs."""
        return {
            name: np.full(shape + self.tail(name), VARIABLES[name].blank, VARIABLES[name].dtype) for name in self.names
        }

    @property
    def bytes_per_run(self) -> int:
        return sum(values.nbytes for values in self.blank((1,)).values())


def path_of(name: str) -> str:
    """Where a variable lies in the store."""
    return f"{VARIABLES[name].group}/{name}".lstrip("/")
