"""The scores that say how far an estimate is from the truth of a simulation.

In the formulas, x is the estimated pupil field, Φ is the true phase, and δ is the phase difference between them. The
piston is a phase that is constant over the pupil, which the images cannot reveal.

The stated aperture is the aperture that the solver is given, and the true aperture may differ from it. Phases are
compared on the scored pixels, which are the pixels that lie in both. "Scores" in docs/methods/model.md defines each
score.
"""

import dataclasses
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from drapsweep.solver.arrays import Array, ComplexArray, RealArray
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.model.maps import extrapolate
from drapsweep.solver.phase.coefficients import get_zernike_fit

_CANCELLATION_LIMIT = 0.01  # A smaller squared field error is recomputed by subtracting the fields.
_FLAT_RMS = 1e-12  # A true phase with a smaller RMS, in radians, counts as flat.
# A field counts as right if its wavefront error is below this, in radians. The Strehl ratio is then above 1/e.
_RIGHT_FIELD_LIMIT = 1.0
_MIN_FAILED_DISTANCE = 0.1  # Coefficients within this many radians RMS of the best ones never count as a failed fit.


def field_errors(fields: ComplexArray, truth: ComplexArray, energy: float) -> RealArray:
    """Return the relative field error of each row x of `fields`, which is the DRAP paper's dist_opt.

    The error is the smallest ‖αx − truth‖ / ‖truth‖ over all α with |α| = 1. `energy` is ‖truth‖².
    """
    overlaps = np.vecdot(fields, truth).astype(complex)
    # Expanding the square saves a pass over the fields. For a small error, its terms nearly cancel in float32.
    squared = 1 + (np.vecdot(fields, fields).real - 2 * np.abs(overlaps)) / energy
    close = squared <= _CANCELLATION_LIMIT
    if close.any():
        pistons = overlaps[close] / np.abs(overlaps[close])
        differences = fields[close] * pistons[:, None].astype(np.result_type(fields, truth))
        differences -= truth
        squared[close] = np.vecdot(differences, differences).real / energy
    return np.asarray(np.sqrt(squared))


def field_error(x: ComplexArray, truth: ComplexArray) -> float:
    return float(field_errors(x.reshape(1, -1), truth.ravel(), float(np.vdot(truth, truth).real))[0])


def phase_differences(x: ComplexArray, conjugate: ComplexArray) -> RealArray:
    """Return the phase difference δ = arg(x · exp(−iΦ)) at each pixel, without piston. `conjugate` is exp(−iΦ).

    The piston is the argument of the sum of x · exp(−iΦ) along the last axis.

    Where x is 0, the phase of x counts as 0. Otherwise δ would be 0 there, and an empty field would score as perfect.
    """
    product = x * conjugate
    total = product.sum(axis=-1, keepdims=True)
    if not x.all():
        product = np.where(x == 0, conjugate, product)
    product *= np.exp(-1j * np.arctan2(total.imag, total.real))
    return np.asarray(np.arctan2(product.imag, product.real))


@dataclasses.dataclass(frozen=True, eq=False)
class PhaseDifference:
    """The phase difference δ between an estimate and the truth, on the pixels that are scored."""

    phase: RealArray  # δ in radians, without piston
    amplitude: RealArray  # the true amplitude A on the same pixels

    @property
    def wavefront_error(self) -> float:
        """The RMS of δ in radians. A random phase scores π / √3."""
        return math.sqrt(self.phase @ self.phase / len(self.phase))

    @property
    def strehl(self) -> float:
        """The Strehl ratio after a correction with the estimate, which is |Σ A · exp(iδ)|² / (Σ A)²."""
        peak = math.hypot(self.amplitude @ np.cos(self.phase), self.amplitude @ np.sin(self.phase))
        return float(peak / self.amplitude.sum()) ** 2


class _ScoringTarget(NamedTuple):
    """The true phase, expressed in 37 Zernike terms and prepared for scoring estimates from one instrument."""

    zernike: RealArray  # the least-squares coefficients of the true phase over the stated aperture
    best: RealArray  # the least-squares coefficients over the scored pixels
    covariance: RealArray  # the covariance of the terms over the scored pixels
    residual_variance: float  # the variance of the phase that remains after the best fit, in rad²
    variance: float  # the variance of the true phase over the scored pixels, in rad²
    pixels: Array  # the scored pixels, as flat indices into the N × N grid
    amplitude: RealArray  # the true amplitude on the scored pixels
    conjugate: ComplexArray  # exp(−iΦ) on the scored pixels


@dataclasses.dataclass(frozen=True, eq=False)
class Truth:
    """The true pupil field and unwrapped phase of a simulated stack, each N × N."""

    field: ComplexArray
    phase: RealArray
    _targets: dict[Instrument, _ScoringTarget] = dataclasses.field(default_factory=dict, init=False)

    @cached_property
    def energy(self) -> float:
        return float(np.vdot(self.field, self.field).real)

    def scaled_to(self, stated: Instrument, true: Instrument) -> "Truth":
        """Return the truth with the true pupil's disc scaled to the size of the stated one, by cubic splines."""
        from scipy import ndimage  # slow to import

        ratio = true.optics.radius / stated.optics.radius
        offset = (1 - ratio) * (stated.optics.size // 2)
        # Each map is continued beyond the aperture, so that the aperture's edge does not disturb the splines.
        sloped = extrapolate(np.where(true.aperture, self.phase, np.nan), ~true.aperture)
        amplitude = np.where(true.aperture, np.abs(self.field), np.nan)

        def scale(values: RealArray) -> RealArray:
            nearest = ndimage.distance_transform_edt(np.isnan(values), return_distances=False, return_indices=True)
            return np.asarray(ndimage.affine_transform(values[tuple(nearest)], [ratio] * 2, offset, mode="nearest"))

        phase = scale(sloped)
        field = stated.aperture * np.abs(scale(amplitude)) * np.exp(1j * phase)
        return Truth(field * math.sqrt(self.energy) / np.linalg.norm(field), phase)

    def _target(self, instrument: Instrument) -> _ScoringTarget:
        if instrument not in self._targets:
            fit = get_zernike_fit(instrument)
            window = instrument.optics.window
            phase = self.phase[window][fit.inside]
            lit = (self.field[window][fit.inside] != 0) & instrument.well_lit[window][fit.inside]
            zernike = fit.project(phase)
            if lit.all():
                basis = fit.basis
                covariance = fit.covariance
                best = zernike
            else:  # With a model error, the true aperture may be smaller than the stated one.
                basis = fit.basis[:, lit]
                phase = phase[lit]
                covariance = np.cov(basis, bias=True)
                best = np.linalg.lstsq(basis.T, phase)[0]
            residual_variance = float(np.var(phase - best @ basis))
            pixels = np.flatnonzero(instrument.aperture)[lit]
            field = self.field.take(pixels)
            amplitude = np.abs(field)
            self._targets[instrument] = _ScoringTarget(
                zernike,
                best,
                covariance,
                residual_variance,
                float(phase.var()),
                pixels,
                amplitude,
                field.conj() / amplitude,
            )
        return self._targets[instrument]

    def phase_rms(self, instrument: Instrument) -> float:
        """Return the RMS of Φ over the scored pixels, in radians and without piston. Phase errors are divided by it.

        If Φ is flat, return 1 rad, so that the phase errors are absolute.
        """
        rms = math.sqrt(self._target(instrument).variance)
        return rms if rms > _FLAT_RMS else 1.0

    def phase_error(self, instrument: Instrument, coefficients: RealArray) -> RealArray:
        """Return the relative phase error ‖Zc − Φ‖ / ‖Φ‖ for each row c of Zernike coefficients.

        Z is the Zernike basis. The norms are taken over the scored pixels, with the pistons removed.
        """
        target = self._target(instrument)
        difference = (coefficients - target.best)[..., 1:]
        squared = (
            np.maximum(np.sum(difference @ target.covariance[1:, 1:] * difference, axis=-1), 0)
            + target.residual_variance
        )
        return np.asarray(np.sqrt(squared) / self.phase_rms(instrument))

    def term_covariance(self, instrument: Instrument) -> RealArray:
        """Return the covariance of the terms over the scored pixels."""
        return self._target(instrument).covariance

    def phase_error_floor(self, instrument: Instrument) -> float:
        """Return the phase error of the best 37 coefficients, which is the lowest that any estimate can reach."""
        return math.sqrt(self._target(instrument).residual_variance) / self.phase_rms(instrument)

    def phase_difference(self, instrument: Instrument, field: ComplexArray) -> PhaseDifference:
        """Return the phase difference between an N × N field and the truth, without piston."""
        target = self._target(instrument)
        return PhaseDifference(phase_differences(field.take(target.pixels), target.conjugate), target.amplitude)

    def scored_window_pixels(self, instrument: Instrument) -> tuple[Array, ComplexArray]:
        """Return the scored pixels as flat indices into the pupil's window, and exp(−iΦ) on those pixels."""
        target = self._target(instrument)
        scored = np.zeros(self.field.shape, bool)
        scored.flat[target.pixels] = True
        return np.flatnonzero(scored[instrument.optics.window]), target.conjugate

    def fit_failed(self, instrument: Instrument, coefficients: RealArray, wavefront_error: float) -> bool:
        """Return whether the estimated field is right, but the Zernike coefficients that were fitted to it are wrong.

        A valid fit projects δ on 37 terms. So its distance from the best coefficients is at most the RMS of δ, which is
        the `wavefront_error`. The part of the phase that the terms cannot express moves the fit a little further. A fit
        has failed if its distance exceeds twice the `wavefront_error`, the RMS of that part, and 0.1 rad.
        """
        floor = math.sqrt(self._target(instrument).residual_variance)
        error = float(self.phase_error(instrument, coefficients)) * self.phase_rms(instrument)
        distance_from_best = math.sqrt(max(error**2 - floor**2, 0))
        return wavefront_error < _RIGHT_FIELD_LIMIT and distance_from_best > max(
            2 * wavefront_error, floor, _MIN_FAILED_DISTANCE
        )

    def zernike(self, instrument: Instrument) -> RealArray:
        """Return the least-squares Zernike coefficients of the true phase over the aperture, with the piston at 0."""
        return np.concatenate([[0], self._target(instrument).zernike[1:]])
