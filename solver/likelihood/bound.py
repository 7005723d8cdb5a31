"""This module computes the Cramér–Rao bound on the phase error of a simulated stack.

Let c hold the coefficients of Fringe terms 2 to 37, or of the modes of another basis without the piston. Let μ be a
pixel's noiseless value. At the true wavefront,

    F = Σ_pixels w · (∂μ/∂c)(∂μ/∂c)ᵀ,    w = k / (variance + per_photon · μ),
    bound² = trace(C F⁻¹) / s² + e².

F is the Fisher matrix, and `variance` and `per_photon` describe the noise. The factor k ≤ 1 is the share of a pixel's
information that clipping leaves (see `censoring`). A noise may instead state w itself, as its `information`.

C is the covariance of the terms over the aperture, so the trace is the least mean square error of the phase, in rad².
The bound applies to the score `phase_error`, which is relative to s. s is the RMS of the true phase, or 1 rad if that
phase is flat. e is the `phase_error` of the best coefficients.
"""

import dataclasses
import math

import numpy as np

from drapsweep.solver.arrays import RealArray
from drapsweep.solver.likelihood.camera_model import CameraModel
from drapsweep.solver.likelihood.covariance import covariance_root
from drapsweep.solver.likelihood.ideal_model import IdealModel
from drapsweep.solver.likelihood.model import PupilModel
from drapsweep.solver.likelihood.pixels import pixel_information
from drapsweep.solver.model.bases import Basis
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.model.zernike import TERMS
from drapsweep.solver.simulation.basis_scoring import truth_in_basis
from drapsweep.solver.simulation.noise import PixelNoise
from drapsweep.solver.simulation.scoring import Truth

_MIN_RELATIVE_VARIANCE = 1e-12  # the floor on a pixel's variance, relative to the largest variance


def _model_at_truth(instrument: Instrument, truth: Truth, basis: str | Basis) -> PupilModel:
    """Return a model whose parameters θ = 0 give the true pupil."""
    if instrument.is_ideal:
        return IdealModel(instrument, instrument.windowed_transform, truth.field, TERMS, 1, np.float32, basis=basis)
    camera = dataclasses.replace(instrument.camera, dtype=np.float32)
    return CameraModel(instrument, camera, TERMS, 1, truth.phase[instrument.aperture], basis=basis)


def _pixel_weights(model: PupilModel, noise: PixelNoise) -> tuple[RealArray, float]:
    """Return each pixel's information w times a variance that keeps it within float32, and that variance."""
    signal = model.signal(np.zeros(model.count))
    if noise.information is not None:
        stated = np.asarray(noise.information, float)
        by_pixel = stated[:, None, None] if stated.ndim == 1 else stated  # A list has a value for each plane.
        weights = model.as_stack(np.broadcast_to(by_pixel, model.last_images().shape))
        if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
            raise ValueError("the noise's information must be finite, nowhere negative and somewhere positive")
        unit = 1 / float(weights.mean())
        return weights * unit, unit
    variance: RealArray = np.reshape(noise.variance, (-1, 1)) + np.reshape(noise.per_photon, (-1, 1)) * signal
    unit = float(variance.max())
    inverse_sigma = 1 / np.sqrt(np.maximum(variance, _MIN_RELATIVE_VARIANCE * unit))
    return pixel_information(signal, inverse_sigma, noise.floor, noise.ceiling) * unit, unit


def least_phase_variance(instrument: Instrument, truth: Truth, noise: PixelNoise, basis: str | Basis) -> float:
    """Return trace(C F⁻¹), the least mean square error in rad² that noise leaves in any unbiased estimate of the phase.

    The amplitude, flux, background and noise level count as known, so the bound holds even for an algorithm that is
    given their true values. A basis is asked for 37 modes, and an estimate that fits more detail can only do worse.
    """
    if noise.information is None and not (np.any(noise.variance) or np.any(noise.per_photon)):
        return 0.0
    model = _model_at_truth(instrument, truth, basis)
    weights, unit = _pixel_weights(model, noise)
    fisher = model.information(weights.astype(np.float32)) / unit
    root = covariance_root(fisher, np.eye(model.count)[:, model.phase])[model.phase]
    return float(np.sum(truth_in_basis(truth, basis).term_covariance(instrument)[1:, 1:] * (root @ root.T)))


def relative_bound(instrument: Instrument, truth: Truth, variance: float, basis: str | Basis) -> float:
    """Return the bound on `phase_error`, given the `least_phase_variance`."""
    error_floor = truth_in_basis(truth, basis).phase_error_floor(instrument)
    return math.sqrt(variance / truth.phase_rms(instrument) ** 2 + error_floor**2)


def cramer_rao_bound(instrument: Instrument, truth: Truth, noise: PixelNoise, basis: str | Basis = "zernike") -> float:
    """Return the least RMS `phase_error` that any unbiased estimate of the coefficients of a basis can have."""
    return relative_bound(instrument, truth, least_phase_variance(instrument, truth, noise, basis), basis)
