"""The iterate for five-coefficient steps, advanced by one fused pass and never stored.

It is held as y = α·Mt + w, with t on the pupil's window, beside v = S M*y, S being the projector on χ's support. A
pass gives u = S M* P_B(y), and the rest of the step happens in the pupil:

    x = e·P_χ(a·u + b·v),    y⁺ = Mx + c·P_B(y) + d·y,    v⁺ = x + c·u + d·v.

Taking t⁺ = x and α⁺ = 1 always works. Where P_χ = S, x is also α⁺v⁺ + g·v for two numbers α⁺ and g. Then t⁺ = v⁺, the
estimate itself, and the next pass yields its residual without a transform of its own.
"""

import math
import weakref

import numpy as np

from drapsweep.solver.arrays import ComplexArray, RealArray, aligned_zeros
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.model.transforms import Transform
from drapsweep.solver.options import Options
from drapsweep.solver.projection.algorithms import Coefficients
from drapsweep.solver.projection.explicit import Step
from drapsweep.solver.projection.projectors import constraint_projector

_MAX_ALPHA = 8  # beyond this, α·Mt and w would cancel and cost digits
_loaded: weakref.WeakSet[Transform] = weakref.WeakSet()


def _transform_for(problem: Problem, options: Options) -> Transform:
    if options.constraint == "none":
        return problem.instrument.whole_transform
    return problem.instrument.windowed_transform


def prepare(problem: Problem, options: Options) -> None:
    """Lay out the data and load the kernel, so that the first run on a stack is not charged for either."""
    transform = _transform_for(problem, options)
    problem.arranged_modulus(transform)
    if transform not in _loaded:
        FusedIterate(problem, options, problem.amplitude).residual()
        _loaded.add(transform)


class FusedIterate:
    """An `Iterate` in float32."""

    def __init__(self, problem: Problem, options: Options, start: ComplexArray) -> None:
        optics = problem.instrument.optics
        free = options.constraint == "none"
        self.window = optics.whole if free else optics.window
        self._transform = _transform_for(problem, options)
        self._modulus = problem.arranged_modulus(self._transform)
        amplitude = problem.amplitude[self.window].astype(np.float32)
        self._mask = ((amplitude > 0) | free).astype(np.complex64)  # S; complex, or each product would convert it
        self._constraint = constraint_projector(options.constraint, amplitude)
        self._linear = options.constraint != "amplitude"
        self._t: ComplexArray = start[self.window].astype(np.complex64) * self._mask
        self._v: ComplexArray = self._t
        self._alpha = 1.0
        self._w: RealArray | None = None
        self.estimate = self._v if self._linear else self._constraint(self._v)

    def residual(self) -> float:
        _, squares = self._transform.project(self.estimate, self._modulus, None, (1, 0, 0, 0))
        return math.sqrt(squares / self._modulus.size)

    def advance(self, update: Coefficients | Step) -> float:
        assert isinstance(update, Coefficients)
        e, a, b, c, d = update
        in_step = self._t is self.estimate
        from_u = e * a + c
        from_v = e * b + d
        stays_in_step = self._linear and in_step and abs(e * a) < _MAX_ALPHA * abs(from_u)
        alpha = 1.0
        g = 0.0
        if stays_in_step:
            alpha = e * a / from_u
            g = e * b - alpha * from_v
        carries = bool(c or d or g)
        if carries and self._w is None:
            self._w = aligned_zeros(2 * self._modulus.size)
        u, squares = self._transform.project(self._t, self._modulus, self._w, (self._alpha, c, d, g))
        residual = math.sqrt(squares / self._modulus.size) if in_step else self.residual()
        u *= self._mask
        if stays_in_step:
            if from_v or from_u != 1:
                u = from_u * u + from_v * self._v
            self._t = self._v = self.estimate = u
        else:
            self._t = e * self._constraint(a * u + b * self._v)
            self._v = self._t + c * u + d * self._v
            self.estimate = self._constraint(self._v)
            if not carries and e == 1:
                self.estimate = self._t
        self._alpha = alpha
        if not carries:
            self._w = None
        return residual
