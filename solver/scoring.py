"""How far an estimate is from the truth. The truth enters only here, after the estimate is made."""

import math
import time
from dataclasses import dataclass

import numpy as np

from drapsweep.solver.arrays import ComplexArray, Mask, RealArray
from drapsweep.solver.instrument import Instrument


def field_error(x: ComplexArray, truth: ComplexArray) -> float:
    """The paper's dist_opt, relative: the least ‖αx − truth‖ / ‖truth‖ over |α| = 1."""
    overlap, energy = complex(np.vdot(x, truth)), float(np.vdot(truth, truth).real)
    squared = 1 + (float(np.vdot(x, x).real) - 2 * abs(overlap)) / energy
    if squared > 0.01:  # below that, the difference would cost float32 too many digits
        return math.sqrt(squared)
    gap = x * (overlap / abs(overlap) if overlap else 1)
    gap -= truth
    return math.sqrt(np.vdot(gap, gap).real / energy)


@dataclass(frozen=True, eq=False)
class Truth:
    """The field and the unwrapped phase behind a simulated stack, each N × N."""

    field: ComplexArray
    phase: RealArray

    def _on_aperture(self, instrument: Instrument) -> tuple[RealArray, Mask]:
        inside, window = instrument.zernike_fit.inside, instrument.optics.window
        lit = self.field[window][inside] != 0  # under model error the true aperture may be smaller
        return self.phase[window][inside][lit], lit

    def spread(self, instrument: Instrument) -> float:
        """The RMS of Φ over the aperture, piston removed; 1 rad if Φ is flat, so that errors are then absolute."""
        spread = float(self._on_aperture(instrument)[0].std())
        return spread if spread > 1e-12 else 1.0

    def phase_error(self, instrument: Instrument, coefficients: RealArray) -> RealArray:
        """‖Zc − Φ‖ / ‖Φ‖ over the aperture, pistons removed, for each row c."""
        true, lit = self._on_aperture(instrument)
        smoothed = coefficients @ instrument.zernike_fit.basis
        return np.asarray(
            ((smoothed if lit.all() else smoothed[..., lit]) - true).std(axis=-1) / self.spread(instrument)
        )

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
        self._outside = max(0.0, 1 - float(np.linalg.norm(self._target) * scale / np.linalg.norm(truth.field)) ** 2)
        self._waiting: dict[int, ComplexArray] = {}
        self._phase_errors: dict[int, float] = {}
        self.field_errors: list[float] = []
        self.seconds = 0.0  # spent here, and so not on solving

    def __call__(self, iteration: int, estimate: ComplexArray) -> None:
        began = time.perf_counter()
        if iteration == 0:
            self._target = self._target.astype(estimate.dtype)
        error = field_error(estimate, self._target)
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
