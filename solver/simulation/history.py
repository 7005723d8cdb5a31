"""The recording of a run's errors against the truth, at each iteration.

The field error compares the complex pupil fields, and the wavefront error compares their phases pixel by pixel. The
phase error compares a Zernike fit of the estimate with the true phase. The module `scoring` has the formulas.

Estimates are buffered and scored several at a time, because each NumPy call has a fixed overhead.
"""

import copy
import time
from collections.abc import Callable
from typing import Self

import numpy as np

from drapsweep.solver.arrays import ComplexArray, RealArray, pad_to_grid
from drapsweep.solver.model.bases import Basis
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.phase.coefficients import weight_by_lit_share
from drapsweep.solver.phase.modes import get_mode_fit
from drapsweep.solver.projection.run_types import BranchingWatcher
from drapsweep.solver.simulation.basis_scoring import truth_in_basis
from drapsweep.solver.simulation.scoring import Truth, field_errors, phase_differences

_ROUNDING = 1e-12  # A smaller share of the true field's energy counts as 0.
_UNSCORED_BYTES = 1 << 20  # Buffered estimates are scored once they take up this much memory.
_MAX_UNFITTED = 16  # the largest number of estimates that wait for their Zernike fit
_GUIDE_TOLERANCE = 1e-3  # the tolerance, in radians, of the fit that guides the rough fits of the waiting estimates


class History(BranchingWatcher):
    """A watcher that records the field error at every iteration, and the phase error at every `stride`-th iteration.

    It is called with estimates on the pupil's window, the smallest square that holds the stated pupil. The estimates
    are in units of `scale`. With a `stride` of 0, only the final phase error is computed. The wavefront error is
    recorded at every `wavefront_stride`-th iteration, or never if that is 0. `align` takes an N × N estimate to the one
    that is scored.
    """

    def __init__(
        self,
        instrument: Instrument,
        truth: Truth,
        scale: float,
        stride: int,
        *,
        wavefront_stride: int = 0,
        align: Callable[[ComplexArray], ComplexArray] | None = None,
        basis: str | Basis = "zernike",
    ) -> None:
        self._scored_pixels = truth.scored_window_pixels(instrument) if wavefront_stride else None
        self._wavefront_stride = wavefront_stride
        self._instrument = instrument
        self._truth = truth_in_basis(truth, basis)
        self._modes = get_mode_fit(instrument, basis)
        self._align = align
        self._stride = stride
        self._target = (truth.field[instrument.optics.window] / scale).ravel()
        self._energy = float(np.vdot(self._target, self._target).real)
        self._share_outside_window = max(0.0, 1 - self._energy * scale**2 / truth.energy)
        self._unscored: list[ComplexArray] = []
        self._unfitted: dict[int, ComplexArray] = {}
        self._field_errors: list[float] = []
        self._wavefront_errors: list[float] = []
        self._phase_errors: dict[int, float] = {}
        self.length = 0  # the number of estimates seen so far
        self.seconds = 0.0  # the time spent on those estimates, which is not time spent on solving

    def branch(self) -> Self:
        other = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, list | dict):
                setattr(other, name, value.copy())
        return other

    def __call__(self, iteration: int, estimate: ComplexArray) -> None:
        began = time.perf_counter()
        self.length += 1
        if self._align:
            optics = self._instrument.optics
            estimate = np.ascontiguousarray(
                self._align(pad_to_grid(estimate, optics.window, optics.size))[optics.window]
            )
        self._unscored.append(estimate)
        if len(self._unscored) * estimate.nbytes >= _UNSCORED_BYTES:
            self._score()
        if self._stride and iteration % self._stride == 0:
            estimate = weight_by_lit_share(self._instrument, estimate)
            if len(self._unfitted) == _MAX_UNFITTED:
                self._fit(self._modes(estimate, _GUIDE_TOLERANCE))
            self._unfitted[iteration] = estimate
        self.seconds += time.perf_counter() - began

    def _score(self) -> None:
        """Compute the field errors of the buffered estimates, and their wavefront errors if those are recorded."""
        if not self._unscored:
            return
        fields = np.array(self._unscored).reshape(len(self._unscored), -1)
        self._unscored.clear()
        self._target = self._target.astype(fields.dtype, copy=False)
        errors = field_errors(fields, self._target, self._energy)
        # A true pupil that is larger than the stated one has light outside the window. All of that light is error.
        if self._share_outside_window > _ROUNDING:
            errors = np.sqrt(errors**2 * (1 - self._share_outside_window) + self._share_outside_window)
        self._field_errors += errors.tolist()
        if self._scored_pixels:
            pixels, conjugate = self._scored_pixels
            due = slice(-len(self._wavefront_errors) % self._wavefront_stride, None, self._wavefront_stride)
            errors = np.full(len(fields), np.nan)
            if len(fields[due]):
                differences = phase_differences(fields[due].take(pixels, axis=1), conjugate.astype(fields.dtype))
                errors[due] = np.sqrt(np.mean(differences**2, axis=1))
            self._wavefront_errors += errors.tolist()

    @property
    def field_errors(self) -> list[float]:
        self._score()
        return self._field_errors

    @property
    def wavefront_errors(self) -> list[float]:
        self._score()
        return self._wavefront_errors

    def _fit(self, guide: RealArray) -> None:
        """Fit Zernike terms to the waiting estimates, and record their phase errors.

        `guide` holds the coefficients of a later estimate. The fits start from those coefficients where they can.
        """
        coefficients = self._modes.fit_roughly(np.array(list(self._unfitted.values())), guide)
        errors = self._truth.phase_error(self._instrument, coefficients)
        self._phase_errors.update(zip(self._unfitted, errors, strict=True))
        self._unfitted.clear()

    def phase_errors(self, final: RealArray) -> RealArray:
        """Return one phase error for each iteration that was watched, with NaN between the strides.

        The last value is the error of the `final` coefficients.
        """
        self._unfitted.pop(self.length - 1, None)
        if self._unfitted:
            self._fit(final)
        errors = np.full(self.length, np.nan)
        errors[list(self._phase_errors)] = list(self._phase_errors.values())
        errors[-1:] = self._truth.phase_error(self._instrument, final)
        return errors
