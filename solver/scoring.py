"""How far an estimate is from the truth. The truth enters only here, after the estimate is made."""

import dataclasses
import math
import time

import numpy as np

from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.instrument import Instrument


def field_error(x: ComplexArray, truth: ComplexArray, energy: float = 0.0) -> float:
    """The paper's dist_opt, relative: the least ‖αx − truth‖ / ‖truth‖ over |α| = 1. `energy` is ‖truth‖², if known."""
    overlap, energy = complex(np.vdot(x, truth)), energy or float(np.vdot(truth, truth).real)
    squared = 1 + (float(np.vdot(x, x).real) - 2 * abs(overlap)) / energy
    if squared > 0.01:  # below that, the difference would cost float32 too many digits
        return math.sqrt(squared)
    gap = x * (overlap / abs(overlap) if overlap else 1)
    gap -= truth
    return math.sqrt(np.vdot(gap, gap).real / energy)


@dataclasses.dataclass(frozen=True, eq=False)
class Truth:
    """The field and the unwrapped phase behind a simulated stack, each N × N."""

    field: ComplexArray
    phase: RealArray
    _targets: dict[Instrument, tuple[RealArray, RealArray, float, float]] = dataclasses.field(
        default_factory=dict, init=False
    )

    def _target(self, instrument: Instrument) -> tuple[RealArray, RealArray, float, float]:
        """The best coefficients, the terms' covariance over the aperture, the variance that they leave, and Φ's."""
        if instrument not in self._targets:
            fit, window = instrument.zernike_fit, instrument.optics.window
            phase, lit = self.phase[window][fit.inside], self.field[window][fit.inside] != 0
            if lit.all():
                basis, covariance, best = fit.basis, fit.covariance, fit.project(phase)
            else:  # under model error the true aperture may be smaller
                basis, phase = fit.basis[:, lit], phase[lit]
                covariance, best = np.cov(basis, bias=True), np.linalg.lstsq(basis.T, phase)[0]
            self._targets[instrument] = best, covariance, float(np.var(phase - best @ basis)), float(phase.var())
        return self._targets[instrument]

    def spread(self, instrument: Instrument) -> float:
        """The RMS of Φ over the aperture, piston removed; 1 rad if Φ is flat, so that errors are then absolute."""
        spread = math.sqrt(self._target(instrument)[3])
        return spread if spread > 1e-12 else 1.0

    def phase_error(self, instrument: Instrument, coefficients: RealArray) -> RealArray:
        """‖Zc − Φ‖ / ‖Φ‖ over the aperture, pistons removed, for each row c."""
        best, covariance, left, _ = self._target(instrument)
        gap = (coefficients - best)[..., 1:]
        squared = np.maximum(np.sum(gap @ covariance[1:, 1:] * gap, axis=-1), 0) + left
        return np.asarray(np.sqrt(squared) / self.spread(instrument))

    def zernike(self, instrument: Instrument) -> RealArray:
        """The least-squares coefficients of the phase over the aperture, piston 0."""
        fit = instrument.zernike_fit
        coefficients = fit.project(self.phase[instrument.optics.window][fit.inside])
        coefficients[0] = 0
        return coefficients


class History:
    """A watcher for the loop: the field error at every iteration, and the phase error at every `stride`-th."""

    def __init__(self, instrument: Instrument, truth: Truth, scale: float, stride: int) -> None:
        self._instrument, self._truth, self._stride = instrument, truth, stride
        self._target = truth.field[instrument.optics.window] / scale
        self._energy = float(np.vdot(self._target, self._target).real)
        self._outside = max(0.0, 1 - self._energy * scale**2 / float(np.vdot(truth.field, truth.field).real))
        self._waiting: dict[int, ComplexArray] = {}
        self._phase_errors: dict[int, float] = {}
        self.field_errors: list[float] = []
        self.seconds = 0.0  # spent here, and so not on solving

    def __call__(self, iteration: int, estimate: ComplexArray) -> None:
        began = time.perf_counter()
        if iteration == 0:
            self._target = self._target.astype(estimate.dtype)
        error = field_error(estimate, self._target, self._energy)
        self.field_errors.append(
            math.sqrt(error**2 * (1 - self._outside) + self._outside) if self._outside > 1e-12 else error
        )
        if self._stride and iteration % self._stride == 0:
            if len(self._waiting) == 16:
                self._score_waiting(self._instrument.zernike_fit(estimate, 1e-3))
            self._waiting[iteration] = estimate
        self.seconds += time.perf_counter() - began

    def _score_waiting(self, guide: RealArray) -> None:
        coefficients = self._instrument.zernike_fit.roughly(np.stack(list(self._waiting.values())), guide)
        errors = self._truth.phase_error(self._instrument, coefficients)
        self._phase_errors.update(zip(self._waiting, errors, strict=True))
        self._waiting.clear()

    def phase_errors(self, final: RealArray) -> RealArray:
        """One value for each iteration watched, NaN between the strides, ending with the `final` coefficients'."""
        self._waiting.pop(len(self.field_errors) - 1, None)
        if self._waiting:
            self._score_waiting(final)
        errors = np.full(len(self.field_errors), np.nan)
        errors[list(self._phase_errors)] = list(self._phase_errors.values())
        errors[-1:] = self._truth.phase_error(self._instrument, final)
        return errors
