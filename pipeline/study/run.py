"""The data of one run, from which the functions in `variables` compute what is recorded.

A run is one solve of one simulated stack of images.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from drapsweep.solver.ambiguity import Ambiguity
from drapsweep.solver.arrays import RealArray
from drapsweep.solver.method.definition import Method
from drapsweep.solver.model.bases import Basis
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.simulation.basis_scoring import truth_in_basis
from drapsweep.solver.simulation.history import History
from drapsweep.solver.simulation.scoring import PhaseDifference, Truth
from drapsweep.solver.simulation.stack import Simulator, Stack
from drapsweep.solver.solve import Solution

if TYPE_CHECKING:
    from drapsweep.pipeline.study.settings import MethodSpec


@dataclass(frozen=True, eq=False)
class SimulatedRun:
    """A run whose stack has been simulated, but which need not have been solved."""

    simulator: Simulator
    stack: Stack
    stack_cache: dict[Hashable, float]  # a cache of values that all the runs on this stack share
    basis: Basis  # the basis of the phase error and of its bound

    @property
    def instrument(self) -> Instrument:
        """The instrument that the solver assumes, which may differ from the true one that made the images."""
        return self.stack.problem.instrument

    @property
    def truth(self) -> Truth:
        return self.stack.truth

    @cached_property
    def truth_in_basis(self) -> Truth:
        """The truth that scores coefficients in the run's `basis`."""
        return truth_in_basis(self.truth, self.basis)

    def compute_once_per_stack(self, name: Hashable, compute: Callable[[], float]) -> float:
        """Return `compute()`, which is called only for the first run on this stack that asks for the name."""
        if name not in self.stack_cache:
            self.stack_cache[name] = compute()
        return self.stack_cache[name]


@dataclass(frozen=True, eq=False)
class Run(SimulatedRun):
    """A run that has been solved."""

    spec: "MethodSpec"
    method: Method
    solution: Solution
    history: History
    rng: np.random.Generator  # the algorithm's random number generator
    ambiguity: Ambiguity | None  # If the stack has one, `solution` and `history` have been aligned to the truth.

    @cached_property
    def truth(self) -> Truth:
        """The truth that the final estimate is scored against.

        A fit of the instrument finds the NA, and gives the field over the true pupil's own disc. If the stated NA is
        wrong, the truth is therefore scaled to the stated disc.
        """
        refined = self.solution.refined
        stated, true = self.instrument, self.stack.true_instrument
        if refined is None or refined.findings is None or true.optics.na == stated.optics.na:
            return self.stack.truth
        return self.stack.truth.scaled_to(stated, true)

    @property
    def stack_truth_in_basis(self) -> Truth:
        """The truth that scores the coefficients of the estimates before the final one."""
        is_same = self.truth is self.stack.truth
        return self.truth_in_basis if is_same else truth_in_basis(self.stack.truth, self.basis)

    @cached_property
    def phase_difference(self) -> PhaseDifference:
        """The phase difference between the estimated field and the truth."""
        return self.truth.phase_difference(self.instrument, self.solution.field)

    def as_history(self, values: ArrayLike) -> RealArray | None:
        """Fit a series with a value for each of the solver's estimates into the length of a stored history.

        A series that is too long is thinned to evenly spread values that include the last. Return None if no estimates
        were seen, as with a solver that runs its own loop and does not report them.
        """
        if not self.history.length:
            return None
        values = np.asarray(values)
        max_length = self.spec.history_length
        if len(values) <= max_length:
            return values
        # Count down from the last index, so that the last value is kept even if there is room for only one.
        return np.asarray(values[np.linspace(len(values) - 1, 0, max_length)[::-1].round().astype(int)])
