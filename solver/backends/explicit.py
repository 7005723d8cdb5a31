"""The iterate y held as an array and advanced as the paper writes it. In float64 this is the reference."""

import math
from collections.abc import Callable

import numpy as np

from drapsweep.solver.algorithms import Coefficients
from drapsweep.solver.arrays import ComplexArray
from drapsweep.solver.method import Method
from drapsweep.solver.problem import Problem
from drapsweep.solver.projections import DataProjector, ModelProjector, constraint_projector
from drapsweep.solver.propagator import LiftedPropagator, Propagator, PrunedPropagator

Step = Callable[[ComplexArray, ModelProjector, DataProjector], ComplexArray]


class ExplicitIterate:
    """An `Iterate` for any step function, constraint and ε, on the whole grid."""

    def __init__(self, problem: Problem, method: Method, start: ComplexArray) -> None:
        instrument = problem.instrument
        self.window = (slice(0, instrument.optics.size),) * 2
        M: Propagator | PrunedPropagator | LiftedPropagator
        M = inner = instrument.reference if method.backend == "numpy" else instrument.whole_propagator
        real = inner.factors.real.dtype
        modulus, amplitude = problem.modulus.astype(real), problem.amplitude.astype(real)
        self._propagator, self._modulus = inner, modulus
        if method.constraint == "lifted":
            M = LiftedPropagator(inner)
            modulus = M.weights * np.concatenate([modulus, amplitude[None]])
        self.P_A = ModelProjector(M, constraint_projector(method.constraint, amplitude))
        self.P_B = DataProjector(modulus, method.epsilon, method.divergence)
        self.y = M.forward(start.astype(inner.factors.dtype))
        self.estimate = self.P_A.field(self.y)

    def residual(self) -> float:
        gap = np.abs(self._propagator.forward(self.estimate)) - self._modulus
        return math.sqrt(np.mean(gap**2))

    def advance(self, update: Coefficients | Step) -> float:
        residual, y, P_A, P_B = self.residual(), self.y, self.P_A, self.P_B
        if isinstance(update, Coefficients):
            e, a, b, c, d = update
            B = P_B(y)
            self.y = e * P_A(a * B + b * y) + c * B + d * y
        else:
            following = update(y, P_A, P_B)
            if np.shape(following) != y.shape:
                raise ValueError(f"the step returned shape {np.shape(following)}, not y's shape {y.shape}")
            self.y = np.asarray(following, y.dtype)
        self.estimate = P_A.field(self.y)
        return residual
