"""The iterate y held as an array and advanced as the paper writes it. In float64 this is the reference."""

import math
from collections.abc import Callable

import numpy as np

from drapsweep.solver.arrays import ComplexArray
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.model.propagator import LiftedPropagator, Propagator, PrunedPropagator
from drapsweep.solver.options import Options
from drapsweep.solver.projection.algorithms import Coefficients
from drapsweep.solver.projection.projectors import DataProjector, ModelProjector, constraint_projector

Step = Callable[[ComplexArray, ModelProjector, DataProjector], ComplexArray]


class ExplicitIterate:
    """An `Iterate` for any step function, constraint and ε, on the whole grid."""

    def __init__(self, problem: Problem, options: Options, start: ComplexArray, *, reference: bool) -> None:
        instrument = problem.instrument
        self.window = instrument.optics.whole
        inner = instrument.reference if reference else instrument.whole_propagator
        real = inner.factors.real.dtype
        modulus = problem.modulus.astype(real)
        amplitude = problem.amplitude.astype(real)
        self._propagator = inner
        self._modulus = modulus
        M: Propagator | PrunedPropagator | LiftedPropagator = inner
        if options.constraint == "lifted":
            M = LiftedPropagator(inner)
            modulus = M.weights * np.concatenate([modulus, amplitude[None]])
        self.P_A = ModelProjector(M, constraint_projector(options.constraint, amplitude))
        self.P_B = DataProjector(modulus, options.epsilon, options.divergence)
        self.y = M.forward(start.astype(inner.factors.dtype))
        self.estimate = self.P_A.field(self.y)

    def residual(self) -> float:
        gap = np.abs(self._propagator.forward(self.estimate)) - self._modulus
        return math.sqrt(np.mean(gap**2))

    def advance(self, update: Coefficients | Step) -> float:
        residual = self.residual()
        y = self.y
        P_A = self.P_A
        P_B = self.P_B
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
