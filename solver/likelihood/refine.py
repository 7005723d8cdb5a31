"""Refining an estimate by maximum likelihood."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import minimize

from drapsweep.solver.arrays import ComplexArray, Mask, RealArray
from drapsweep.solver.backends.transforms import ScipyTransform, arranged
from drapsweep.solver.instrument import Instrument
from drapsweep.solver.likelihood.model import ImageModel, covariance_root
from drapsweep.solver.likelihood.pixels import Pixels
from drapsweep.solver.method import Refinement
from drapsweep.solver.zernike import TERMS

_ROUNDS = 6
_GRADIENTS = 25  # in a round
_MODEST_STEP = 0.3  # radians RMS
_SETTLED = 0.5  # a round that moves the phase by less than this many standard errors is the last


@dataclass(frozen=True, eq=False)
class Refined:
    """The result of a refinement. Images and backgrounds are in the data's unit."""

    field: ComplexArray  # N × N
    zernike: RealArray  # 37 coefficients in radians RMS
    zernike_error: RealArray  # their standard errors
    misfit: float  # about N(0, 1) if only noise is left; above MISFIT_LIMIT, a local minimum or a wrong model
    model_images: RealArray
    background: RealArray  # of each plane
    likelihood: str  # "gaussian" or "poisson"


def _misfit(scores: RealArray, signal: RealArray, weights: RealArray) -> float:
    """How strongly neighbouring residuals agree where the images are bright, in standard deviations.

    Noise is white and a model's error is smooth. Unlike χ², this does not vanish when the noise level is estimated.
    """
    sigma = np.sqrt(np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0))
    bright = (weights > 0) * signal / (signal + 3 * sigma + 1e-30)
    bright *= signal / (signal + signal.mean())
    weighted = scores * sigma * bright
    agreement = spread = expected = 0.0
    for one, other in ((np.s_[:, 1:], np.s_[:, :-1]), (np.s_[..., 1:], np.s_[..., :-1])):
        products, scale = weighted[one] * weighted[other], bright[one] * bright[other]
        agreement += float(products.sum())
        spread += float(np.vdot(products, products))
        expected += float(np.vdot(scale, scale))
    return agreement / math.sqrt(max(spread, expected, 1e-30))


def _descend(model: ImageModel, pixels: Pixels, theta: RealArray, fisher: RealArray, free: RealArray) -> RealArray:
    """The parameters after L-BFGS at the present weights, in coordinates that make the cost nearly round."""

    def cost(theta: RealArray) -> tuple[float, RealArray]:
        value, slope = pixels.cost(model.signal(theta), theta[model.background])
        return value, model.gradient(slope)

    start, gradient = cost(theta)
    # Far from the optimum the Fisher matrix promises too much: damp it until its step is a modest one.
    in_pupil, damping = np.arange(model.count) < model.flux.start, 0.0
    while True:
        root = covariance_root(fisher + damping * np.diag(in_pupil), free)
        newton = -root.T @ gradient
        if not np.linalg.norm((root @ newton)[in_pupil]) > _MODEST_STEP:
            break
        damping = max(4 * damping, 1e-5 * float(np.diag(fisher)[in_pupil].mean()))
    length = float(np.linalg.norm(newton))
    if not length > 1:
        return np.asarray(theta + root @ newton)
    known = [(0.0, -newton / length)]

    def scaled(move: RealArray) -> tuple[float, RealArray]:
        """In units of the Newton step, since L-BFGS-B's first step has length 1."""
        if known:
            return known.pop()
        value, gradient = cost(theta + length * root @ move)
        return (value - start) / length**2, root.T @ gradient / length

    options = {"maxfun": _GRADIENTS, "maxcor": _GRADIENTS, "ftol": 0, "gtol": max(0.03 / length, 5e-4)}
    found = minimize(scaled, 0 * newton, jac=True, method="L-BFGS-B", options=options)
    return np.asarray(theta + length * root @ found.x)


def prepare(instrument: Instrument, backend: str) -> None:
    """Compile or load the transforms now, for a caller that times `refine`."""
    if backend != "numpy":
        transform = instrument.windowed_transform
        y = np.zeros((len(instrument.diversity), 2, len(transform.order)), np.float32)
        transform.forward(transform.adjoint(y), y)


def refine(
    instrument: Instrument,
    images: RealArray,
    start: RealArray,
    settings: Refinement,
    *,
    valid: Mask | None = None,
    background: float | Literal["each", "shared"] = "each",
    backend: str = "auto",
) -> Refined:
    """Fit an `ImageModel` to the `valid` pixels of the images, from the Fringe coefficients `start`.

    The `background` is fitted for each plane, or fitted once and shared, or given.
    """
    exact = backend == "numpy"
    transform = ScipyTransform(instrument.pruned) if exact else instrument.windowed_transform
    dtype = np.float64 if exact else np.float32
    valid = np.ones(images.shape, bool) if valid is None else valid
    offset = float(np.median(images[valid][::7]))
    unit = float(images[valid].max()) - offset
    if not unit > 0:
        raise ValueError("the images hold no light")
    data = arranged(np.where(valid, (images - offset) / unit, 0).astype(dtype), transform)
    pixels = Pixels(data, arranged(valid, transform), settings.likelihood, precision=1e-10 if exact else 2e-6)
    base = instrument.pupil * (instrument.optics.size / instrument.pupil.sum())
    model = ImageModel(instrument, transform, base, settings.terms, settings.amplitude_terms, dtype)

    theta = np.zeros(model.count)
    shared = min(settings.terms, len(start))
    theta[: shared - 1] = start[1:shared]
    flux, theta[model.background] = pixels.first_guess(model.signal(theta))
    theta[model.flux] = np.log(flux)
    free = np.eye(model.count)
    if background == "shared":
        theta[model.background] = theta[model.background].min()
        free = np.column_stack([free[:, : model.background.start], free[:, model.background].sum(axis=1)])
    elif background != "each":
        theta[model.background], free = (background - offset) / unit, free[:, : model.background.start]
    for _ in range(_ROUNDS):
        signal = model.signal(theta)
        pixels.reweigh(signal, theta[model.background])
        fisher = model.information(pixels.weights(signal, theta[model.background]))
        root = covariance_root(fisher, free)
        before, theta = theta, _descend(model, pixels, theta, fisher, free)
        if np.linalg.norm((theta - before)[model.phase]) < _SETTLED * np.linalg.norm(root[model.phase]):
            break

    signal, levels = model.signal(theta), theta[model.background]
    back = np.empty_like(transform.order)
    back[transform.order] = np.arange(len(back))
    scores, weights = pixels.cost(signal, levels)[1], pixels.weights(signal, levels)
    scores, signal, weights = (stack.take(back, axis=1).reshape(images.shape) for stack in (scores, signal, weights))
    field = np.zeros(images.shape[1:], complex)
    field[instrument.optics.window] = model.field(theta) * math.sqrt(unit * np.exp(theta[model.flux]).mean())
    to_zernike = instrument.zernike_fit.project(instrument.fit(settings.terms).basis[1 : settings.terms].T)
    to_zernike[0] = 0
    errors = np.linalg.norm(to_zernike @ root[model.phase], axis=1)
    errors[settings.terms : TERMS] = np.nan
    return Refined(
        field=field,
        zernike=to_zernike @ theta[model.phase],
        zernike_error=errors,
        misfit=_misfit(scores, signal, weights),
        model_images=(signal + levels[:, None, None]) * unit + offset,
        background=levels * unit + offset,
        likelihood="poisson" if pixels.gain else "gaussian",
    )
