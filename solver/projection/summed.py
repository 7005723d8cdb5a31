"""The iterate y held as a sum, for steps that only add, scale and project. It becomes an array if one does more."""

from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from drapsweep.solver.arrays import ComplexArray
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.model.propagator import LinearMap
from drapsweep.solver.options import Options
from drapsweep.solver.projection.backends import transform_of, window_of
from drapsweep.solver.projection.explicit import ExplicitIterate
from drapsweep.solver.projection.meter import Meter
from drapsweep.solver.projection.projectors import UNCONSTRAINED
from drapsweep.solver.projection.sums import Space, StackSum, is_sum

if TYPE_CHECKING:
    from drapsweep.solver.kernel.transform import FusedTransform

# Each term slows every pass, and a fold costs most of one. Few steps need it, since P_B folds what it can.
_TERMS_TO_FOLD = 4


class SummedIterate(ExplicitIterate):
    _space: Space

    def __init__(self, problem: Problem, options: Options, start: ComplexArray, meter: Meter) -> None:
        instrument = problem.instrument
        transform = cast("FusedTransform", transform_of(instrument, options))
        self._support = instrument.aperture | (options.constraint in UNCONSTRAINED)
        self._space = Space(
            transform, problem.arranged_modulus(transform), self._support[window_of(instrument, options)]
        )
        super().__init__(problem, options, start, meter)

    def _first(self, M: LinearMap, start: ComplexArray) -> Any:
        inside = start[self.window] * self._space.mask
        if start[~self._support].any():  # as start=near may have; a sum's field must lie in the support
            return StackSum.of_array(self._space, M.forward(start), inside)
        return StackSum(self._space, inside)

    def _settle(self, y: Any) -> None:
        if self._space.needs_arrays or not is_sum(y, self._space):
            super()._settle(np.asarray(y))
            return
        if y.term_count >= _TERMS_TO_FOLD:
            y.fold()
        self.y = cast(ComplexArray, y)
        self.estimate = self._A.constraint(y.pulled())

    def branch(self, meter: Meter) -> Self:
        """In a space of its own, since P_B overwrites the terms of a sum and rewrites the other sums that had them."""
        other = self._in(self._space.emptied(), meter)
        if is_sum(self.y, self._space):
            other.y = cast(ComplexArray, self.y.copied_to(other._space))
        return other

    def _checked(self, following: object) -> Any:
        if is_sum(following, self._space):
            return following
        return super()._checked(following)
