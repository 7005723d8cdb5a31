"""The functions `M` and `M_adjoint` that a user's code is given, which count their cost.

M is the propagator from the pupil to the image planes, and M* is its adjoint.
"""

import numpy as np

from drapsweep.solver.arrays import ComplexArray
from drapsweep.solver.errors import check_user_array
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.options import Options
from drapsweep.solver.projection.meter import CostMeter, CountedPropagator


def needs_float64(problem: Problem, options: Options) -> bool:
    """Return whether a whole solver must work in float64.

    A whole solver gets the images unscaled, so its values may be too large or too small for float32.
    """
    return options.is_reference or not problem.fits_float32


class CountedTransforms:
    """The functions `M` and `M_adjoint` that a whole solver is given, which charge their cost to a meter.

    They map between N × N fields and centred stacks. `planes` is a slice, or the index of one plane. A result has the
    same precision as the argument.
    """

    def __init__(self, problem: Problem, options: Options, meter: CostMeter) -> None:
        self._instrument = problem.instrument
        self._meter = meter
        self._uses_float64 = needs_float64(problem, options)
        whole = self._instrument.reference_propagator if self._uses_float64 else self._instrument.full_grid_propagator
        self._grid_propagator = CountedPropagator(whole, meter)

    def forward(self, x: ComplexArray, planes: slice = slice(None)) -> ComplexArray:
        instrument = self._instrument
        x = check_user_array(x, "M was given", "a field", instrument.pupil.shape, None)
        if self._uses_float64 or not instrument.is_within_window(x):
            y = self._grid_propagator.forward(x, self._as_slice(planes))
        else:
            pruned = CountedPropagator(instrument.windowed_propagator, self._meter)
            y = pruned.forward(x[instrument.optics.window], self._as_slice(planes))
        return np.asarray(y[0] if isinstance(planes, int | np.integer) else y, np.result_type(x, np.complex64))

    def adjoint(self, y: ComplexArray, planes: slice = slice(None)) -> ComplexArray:
        y = check_user_array(y, "M_adjoint was given", "a stack", self._instrument.diversity[planes].shape, None)
        x = self._grid_propagator.adjoint(y.reshape(-1, *y.shape[-2:]), self._as_slice(planes))
        return np.asarray(x, np.result_type(y, np.complex64))

    def _as_slice(self, planes: slice) -> slice:
        if isinstance(planes, int | np.integer):
            plane = range(self._meter.planes)[planes]
            return slice(plane, plane + 1)
        return planes
