"""A finished run: all that its variables are computed from."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from drapsweep.solver.arrays import RealArray
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.projection.scheme import Method
from drapsweep.solver.simulation.history import History
from drapsweep.solver.simulation.scoring import Gap, Truth
from drapsweep.solver.simulation.stack import Simulator, Stack
from drapsweep.solver.solve import Solution


@dataclass(frozen=True, eq=False)
class Simulated:
    """What a run has before it is solved."""

    simulator: Simulator
    stack: Stack
    shared: dict[Hashable, float]  # by all the runs on the stack

    @property
    def instrument(self) -> Instrument:
        """As the solver was told it."""
        return self.simulator.instrument

    @property
    def truth(self) -> Truth:
        return self.stack.truth

    def once_a_stack(self, name: Hashable, compute: Callable[[], float]) -> float:
        if name not in self.shared:
            self.shared[name] = compute()
        return self.shared[name]


@dataclass(frozen=True, eq=False)
class Run(Simulated):
    method: Method
    solution: Solution
    history: History
    rng: np.random.Generator  # the algorithm's

    @cached_property
    def gap(self) -> Gap:
        return self.truth.gap(self.instrument, self.solution.field)

    def as_history(self, values: ArrayLike) -> RealArray | None:
        """One for each estimate; of more than there is room for, some that are evenly spread, and the last.

        A whole solver has no history, unless it reports its estimates.
        """
        if not self.history.length:
            return None
        values = np.asarray(values)
        room = self.method.options.history_length
        if len(values) <= room:
            return values
        return np.asarray(values[np.linspace(len(values) - 1, 0, room)[::-1].round().astype(int)])
