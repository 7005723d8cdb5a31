"""A run's errors along the way. Estimates are scored several at a time, since each call of NumPy has its price."""

import copy
import time
from typing import Self

import numpy as np

from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.phase.coefficients import fit_of
from drapsweep.solver.projection.projected import BranchingWatcher
from drapsweep.solver.simulation.scoring import Truth, field_errors, phase_gaps

_ROUNDING = 1e-12  # of the share of the true light that lies outside the stated pupil's window
_UNSCORED_BYTES = 1 << 20  # of estimates
_MOST_UNFITTED = 16
_GUIDE_TOLERANCE = 1e-3  # radians


class History(BranchingWatcher):
    """The field error at every iteration, and the phase error at every `stride`-th."""

    def __init__(
        self, instrument: Instrument, truth: Truth, scale: float, stride: int, *, wavefront: bool = False
    ) -> None:
        """With `wavefront`, it keeps the wavefront error at every iteration too."""
        self._scored = truth.on_the_window(instrument) if wavefront else None
        self._instrument = instrument
        self._truth = truth
        self._stride = stride
        self._target = (truth.field[instrument.optics.window] / scale).ravel()
        self._energy = float(np.vdot(self._target, self._target).real)
        self._outside = max(0.0, 1 - self._energy * scale**2 / truth.energy)
        self._unscored: list[ComplexArray] = []
        self._unfitted: dict[int, ComplexArray] = {}
        self._field_errors: list[float] = []
        self._wavefront_errors: list[float] = []
        self._phase_errors: dict[int, float] = {}
        self.length = 0  # estimates seen
        self.seconds = 0.0  # spent on them, and so not on solving

    def branch(self) -> Self:
        other = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, list | dict):
                setattr(other, name, value.copy())
        return other

    def __call__(self, iteration: int, estimate: ComplexArray) -> None:
        began = time.perf_counter()
        self.length += 1
        self._unscored.append(estimate)
        if len(self._unscored) * estimate.nbytes >= _UNSCORED_BYTES:
            self._score()
        if self._stride and iteration % self._stride == 0:
            if len(self._unfitted) == _MOST_UNFITTED:
                self._fit(fit_of(self._instrument)(estimate, _GUIDE_TOLERANCE))
            self._unfitted[iteration] = estimate
        self.seconds += time.perf_counter() - began

    def _score(self) -> None:
        if not self._unscored:
            return
        fields = np.array(self._unscored).reshape(len(self._unscored), -1)
        self._unscored.clear()
        self._target = self._target.astype(fields.dtype, copy=False)
        errors = field_errors(fields, self._target, self._energy)
        if self._outside > _ROUNDING:
            errors = np.sqrt(errors**2 * (1 - self._outside) + self._outside)
        self._field_errors += errors.tolist()
        if self._scored:
            pixels, conjugate = self._scored
            gaps = phase_gaps(fields.take(pixels, axis=1), conjugate.astype(fields.dtype))
            self._wavefront_errors += np.sqrt(np.mean(gaps**2, axis=1)).tolist()

    @property
    def field_errors(self) -> list[float]:
        self._score()
        return self._field_errors

    @property
    def wavefront_errors(self) -> list[float]:
        self._score()
        return self._wavefront_errors

    def _fit(self, guide: RealArray) -> None:
        coefficients = fit_of(self._instrument).roughly(np.array(list(self._unfitted.values())), guide)
        errors = self._truth.phase_error(self._instrument, coefficients)
        self._phase_errors.update(zip(self._unfitted, errors, strict=True))
        self._unfitted.clear()

    def phase_errors(self, final: RealArray) -> RealArray:
        """One value for each iteration watched, NaN between the strides, ending with the `final` coefficients'."""
        self._unfitted.pop(self.length - 1, None)
        if self._unfitted:
            self._fit(final)
        errors = np.full(self.length, np.nan)
        errors[list(self._phase_errors)] = list(self._phase_errors.values())
        errors[-1:] = self._truth.phase_error(self._instrument, final)
        return errors
