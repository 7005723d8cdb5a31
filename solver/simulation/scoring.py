"""How far an estimate is from the truth. The truth enters only here, after the estimate is made."""

import dataclasses
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from drapsweep.solver.arrays import Array, ComplexArray, RealArray
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.phase.coefficients import fit_of

_CANCELLATION = 0.01  # below this squared error, the quick formula would cost float32 too many digits
_FLAT = 1e-12  # radians RMS
_RIGHT_FIELD = 1.0  # radians of wavefront error, below which the Strehl ratio is above 1/e
_LEAST_SLIP = 0.1  # radians RMS


def field_errors(fields: ComplexArray, truth: ComplexArray, energy: float) -> RealArray:
    """The paper's dist_opt, relative, for each row x: the least ‖αx − truth‖ / ‖truth‖ over |α| = 1.

    `energy` is ‖truth‖².
    """
    overlaps = np.vecdot(fields, truth).astype(complex)
    squared = 1 + (np.vecdot(fields, fields).real - 2 * np.abs(overlaps)) / energy
    close = squared <= _CANCELLATION
    if close.any():
        pistons = overlaps[close] / np.abs(overlaps[close])
        gaps = fields[close] * pistons[:, None].astype(np.result_type(fields, truth))
        gaps -= truth
        squared[close] = np.vecdot(gaps, gaps).real / energy
    return np.asarray(np.sqrt(squared))


def field_error(x: ComplexArray, truth: ComplexArray) -> float:
    return float(field_errors(x.reshape(1, -1), truth.ravel(), float(np.vdot(truth, truth).real))[0])


def phase_gaps(x: ComplexArray, conjugate: ComplexArray) -> RealArray:
    """δ = arg(x · exp(−iΦ)), less the argument of the sum along the last axis.

    Where x is 0 its phase counts as 0. The product's would be 0 too, and an empty field would score as perfect.
    """
    turned = x * conjugate
    total = turned.sum(axis=-1, keepdims=True)
    if not x.all():
        turned = np.where(x == 0, conjugate, turned)
    turned *= np.exp(-1j * np.arctan2(total.imag, total.real))
    return np.asarray(np.arctan2(turned.imag, turned.real))


@dataclasses.dataclass(frozen=True, eq=False)
class Gap:
    """δ on the pixels that are scored, with the true amplitude A there."""

    phase: RealArray
    amplitude: RealArray

    @property
    def wavefront_error(self) -> float:
        """The RMS of δ in radians. A random phase has π / √3."""
        return math.sqrt(self.phase @ self.phase / len(self.phase))

    @property
    def strehl(self) -> float:
        """|Σ A · exp(iδ)|² / (Σ A)²."""
        peak = math.hypot(self.amplitude @ np.cos(self.phase), self.amplitude @ np.sin(self.phase))
        return float(peak / self.amplitude.sum()) ** 2


class _Target(NamedTuple):
    """The true phase, as 37 terms see it."""

    zernike: RealArray  # its least-squares coefficients over the stated aperture
    best: RealArray  # and over the part of it that is lit
    covariance: RealArray  # of the terms over that part
    unspanned: float  # the variance that `best` leaves
    variance: float
    pixels: Array  # that part, as flat indices of the N × N grid
    amplitude: RealArray  # there
    conjugate: ComplexArray  # exp(−iΦ) there


@dataclasses.dataclass(frozen=True, eq=False)
class Truth:
    """The field and the unwrapped phase behind a simulated stack, each N × N."""

    field: ComplexArray
    phase: RealArray
    _targets: dict[Instrument, _Target] = dataclasses.field(default_factory=dict, init=False)

    @cached_property
    def energy(self) -> float:
        """‖field‖²."""
        return float(np.vdot(self.field, self.field).real)

    def _target(self, instrument: Instrument) -> _Target:
        if instrument not in self._targets:
            fit = fit_of(instrument)
            window = instrument.optics.window
            phase = self.phase[window][fit.inside]
            lit = self.field[window][fit.inside] != 0
            zernike = fit.project(phase)
            if lit.all():
                basis = fit.basis
                covariance = fit.covariance
                best = zernike
            else:  # under model error the true aperture may be smaller
                basis = fit.basis[:, lit]
                phase = phase[lit]
                covariance = np.cov(basis, bias=True)
                best = np.linalg.lstsq(basis.T, phase)[0]
            unspanned = float(np.var(phase - best @ basis))
            pixels = np.flatnonzero(instrument.aperture)[lit]
            field = self.field.take(pixels)
            amplitude = np.abs(field)
            self._targets[instrument] = _Target(
                zernike, best, covariance, unspanned, float(phase.var()), pixels, amplitude, field.conj() / amplitude
            )
        return self._targets[instrument]

    def spread(self, instrument: Instrument) -> float:
        """The RMS of Φ over the aperture, piston removed; 1 rad if Φ is flat, so that errors are then absolute."""
        spread = math.sqrt(self._target(instrument).variance)
        return spread if spread > _FLAT else 1.0

    def phase_error(self, instrument: Instrument, coefficients: RealArray) -> RealArray:
        """‖Zc − Φ‖ / ‖Φ‖ over the aperture, pistons removed, for each row c."""
        target = self._target(instrument)
        gap = (coefficients - target.best)[..., 1:]
        squared = np.maximum(np.sum(gap @ target.covariance[1:, 1:] * gap, axis=-1), 0) + target.unspanned
        return np.asarray(np.sqrt(squared) / self.spread(instrument))

    def phase_error_floor(self, instrument: Instrument) -> float:
        """The phase error of the best 37 coefficients, which no estimate can get under."""
        return math.sqrt(self._target(instrument).unspanned) / self.spread(instrument)

    def gap(self, instrument: Instrument, field: ComplexArray) -> Gap:
        """Of an N × N field."""
        target = self._target(instrument)
        return Gap(phase_gaps(field.take(target.pixels), target.conjugate), target.amplitude)

    def on_the_window(self, instrument: Instrument) -> tuple[Array, ComplexArray]:
        """The pixels that are scored, as flat indices of the pupil's window; and exp(−iΦ) there."""
        target = self._target(instrument)
        scored = np.zeros(self.field.shape, bool)
        scored.flat[target.pixels] = True
        return np.flatnonzero(scored[instrument.optics.window]), target.conjugate

    def fit_failed(self, instrument: Instrument, coefficients: RealArray, wavefront_error: float) -> bool:
        """Whether a field is right, and the coefficients that were fitted to it are not.

        A sound fit projects δ on 37 terms, so it is at most RMS(δ) from the best coefficients; what the terms cannot
        express pulls it a little further. Twice as far is a slip.
        """
        floor = math.sqrt(self._target(instrument).unspanned)
        error = float(self.phase_error(instrument, coefficients)) * self.spread(instrument)
        from_the_best = math.sqrt(max(error**2 - floor**2, 0))
        return wavefront_error < _RIGHT_FIELD and from_the_best > max(2 * wavefront_error, floor, _LEAST_SLIP)

    def zernike(self, instrument: Instrument) -> RealArray:
        """The least-squares coefficients of the phase over the aperture, piston 0."""
        return np.concatenate([[0], self._target(instrument).zernike[1:]])
