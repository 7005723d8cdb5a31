"""This module reports what a fit found about the bench, which is the instrument, with widened standard errors.

A real instrument never matches the model exactly, so the errors from the Fisher matrix are too small. Instead,

    standard error = κ · w · (standard error from the Fisher matrix),
    w = max(w_misfit, h) if h > 1.5, and otherwise w_misfit.

κ allows for a phase that is fitted pixel by pixel (see `likelihood.estimates`), and w_misfit allows for structure in
the residuals (see `likelihood.misfit`). h is the RMS difference between the aberrations of two *halves*, the odd and
the even planes fitted separately, in standard errors that include κ.

Errors are propagated through a *root* R of the covariance R Rᵀ. Each quantity has a row of R, whose norm is its
standard error, and a linear combination of quantities has the same combination of their rows.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drapsweep.solver.arrays import RealArray
from drapsweep.solver.likelihood.bench.descent import BenchFit
from drapsweep.solver.likelihood.bench.model import DEFOCUS
from drapsweep.solver.likelihood.bench.parameters import RANGES, WIDTHS, BenchParameter
from drapsweep.solver.likelihood.covariance import covariance_root
from drapsweep.solver.likelihood.estimates import coefficient_root, coefficients, widening_by_detail
from drapsweep.solver.model.imaging import Imaging
from drapsweep.solver.model.zernike import TERMS, fringe_terms, term_name
from drapsweep.solver.phase.coefficients import get_zernike_fit

# Fringe terms 5 to 37 describe the quality of the optics. The lower terms only say where the source is.
ABERRATIONS = slice(DEFOCUS + 1, TERMS)
_MIN_PLANES = 4  # each half needs two planes, in order to have some diversity
_HALF_GRADIENTS = 8  # the limit on evaluations of the gradient for each half
_HALVES_LIMIT = 1.5  # noise alone keeps the halves' RMS difference under this many standard errors
_CORRELATION_LIMIT = 0.9  # two parameters with a higher correlation cannot be told apart
# Above this ratio of its standard error to the prior's, the images say little about a parameter.
_UNCONSTRAINED_RATIO = 0.7


class FittedValue(NamedTuple):
    """A fitted value, or one value for each plane, with its standard error."""

    value: RealArray
    error: RealArray

    def scale_by(self, factor: float) -> "FittedValue":
        return FittedValue(self.value * factor, self.error * abs(factor))


@dataclass(frozen=True, eq=False)
class BenchFindings:
    """What a fit found about the instrument. All the standard errors are already widened."""

    na: FittedValue
    z_scale: FittedValue  # the factor from the planes' stated positions to their true positions
    focus: FittedValue  # the stated position at which Fringe term 4 vanishes
    widths: dict[str, FittedValue]  # the fields of `imaging` that were fitted, by name
    imaging: Imaging
    obscuration: FittedValue | None  # the radius of an undeclared central obscuration, in pupil radii
    # Whether a partly blocked pupil explains the images as well as a steep phase at the rim does, and was preferred.
    has_clipped_pupil: bool
    unseen_share: float  # the share of the pupil whose rays miss the fitted pixels in every plane
    shift_y: FittedValue  # each plane's shift from the mean of all planes, in pixels
    shift_x: FittedValue
    brightness: FittedValue  # each plane's flux divided by the mean flux
    refocus_change: float  # how much the aberrations would change if they were taken at `focus`, in radians RMS
    correlated_pairs: list[tuple[str, str]]  # the pairs of parameters that the images cannot tell apart
    unconstrained: list[str]  # those of "na" and "z_scale" that the images say little about
    halves_difference: float  # h, in standard errors before widening; NaN if there are too few planes or terms
    misfit_widening: float  # w_misfit, the widening that the structure in the residuals calls for
    widening: float  # w, the widening that was applied


def _fit_half(fit: BenchFit, parity: int) -> FittedValue:
    """Take one descent on only the even (`parity` 0) or the odd (1) planes, and return the 37 coefficients."""
    half = fit.copy()
    kept = np.arange(fit.model.planes) % 2 == parity
    half.pixels = fit.pixels.select_planes(kept)
    half.model.keep_planes(kept)
    half.fisher = half.information(half.residuals().weights)
    half.root = covariance_root(half.fisher, half.free_directions())
    half.descend(_HALF_GRADIENTS)
    half.recentre_focus()
    return FittedValue(coefficients(half), np.linalg.norm(_root_at_focus(half, coefficient_root(half)), axis=1))


def _halves_difference(fit: BenchFit) -> float:
    """Return the RMS difference between the aberrations of the odd and the even planes, in standard errors.

    The result is the larger of RMS(differences) / RMS(errors) and RMS(differences / errors). It is NaN if there are too
    few planes, or if no aberration was fitted.
    """
    if fit.model.planes < _MIN_PLANES:
        return math.nan
    even, odd = (_fit_half(fit, parity) for parity in (0, 1))
    fitted = slice(ABERRATIONS.start, min(fit.model.terms, TERMS))
    differences = (even.value - odd.value)[fitted]
    errors = np.hypot(even.error, odd.error)[fitted]
    if not len(differences):
        return math.nan
    return float(
        max(np.linalg.norm(differences) / np.linalg.norm(errors), np.sqrt(np.mean((differences / errors) ** 2)))
    )


def _unit_defocus(fit: BenchFit) -> RealArray:
    """Return the 37 coefficients of the diversity phase of a plane at position 1."""
    return get_zernike_fit(fit.model.instrument).project(fit.model.unit_defocus(fit.theta[fit.model.bench]))


def _root_at_focus(fit: BenchFit, root: RealArray) -> RealArray:
    """Convert the coefficients' covariance root to that of the coefficients at the true focus.

    Nothing changes unless the fit finds the focus. Fringe term 4 keeps its own error, which is that of the focus.
    """
    if not fit.model.bench_setup.finds_focus:
        return root
    defocus = _unit_defocus(fit)
    shares = defocus / defocus[DEFOCUS]
    shares[[0, DEFOCUS]] = 0
    return np.asarray(root - np.outer(shares, root[DEFOCUS]))


def _correlated_pairs(rows: dict[str, RealArray], terms: RealArray) -> list[tuple[str, str]]:
    """Return the highly correlated pairs of two bench parameters, or of one bench parameter and an aberration.

    `rows` has each named parameter's row of the covariance root, and `terms` has the rows of the 37 coefficients.
    """
    named = dict(zip(map(term_name, fringe_terms()[ABERRATIONS]), terms[ABERRATIONS], strict=True))
    pairs = [*itertools.combinations(rows, 2), *itertools.product(rows, named)]
    all_rows = rows | named
    return [
        (one, other)
        for one, other in pairs
        if abs(all_rows[one] @ all_rows[other])
        > _CORRELATION_LIMIT * np.linalg.norm(all_rows[one]) * np.linalg.norm(all_rows[other])
    ]


def _width_from_square(square: FittedValue) -> FittedValue:
    """Return a width from its fitted square, with the standard error √(square + error) − √square.

    That error stays finite at a width of 0, where it is the smallest width that the images would have shown.
    """
    value = np.sqrt(square.value)
    return FittedValue(value, np.sqrt(square.value + square.error) - value)


def _correlated_parameters(fit: BenchFit, rows: RealArray, terms: RealArray) -> list[tuple[str, str]]:
    """Return the `_correlated_pairs` for the fitted parameters and the drift.

    The drift is the slope of the planes' shifts against their positions.
    """
    model = fit.model
    named = {parameter.key: rows[parameter] for parameter in model.free_parameters}
    slope = model.positions - model.positions.mean()
    named["drift_y"], named["drift_x"] = slope @ model.shifts(rows)
    return _correlated_pairs(named, terms)


def _brightness(log_fluxes: RealArray, rows: RealArray) -> FittedValue:
    """Return each plane's flux divided by the mean flux. `rows` holds the log fluxes' rows of the covariance root."""
    fluxes = np.exp(log_fluxes)
    brightness = fluxes / fluxes.mean()
    return FittedValue(brightness, brightness * np.linalg.norm(rows - rows.mean(axis=0), axis=1))


def collect_findings(chosen: BenchFit, fullest: BenchFit) -> tuple[BenchFindings, RealArray]:
    """Return the findings about the bench, and the widened standard errors of the 37 coefficients.

    The values come from the `chosen` fit. All the errors come from the `fullest` fit, whose terms were not pruned,
    because no term of a real instrument is exactly 0.
    """
    model = fullest.model
    optics = model.instrument.camera_optics
    by_detail = widening_by_detail(fullest)
    halves = _halves_difference(fullest) / by_detail
    by_misfit = fullest.widening
    widening = max(by_misfit, halves if halves > _HALVES_LIMIT else 1)

    scale = by_detail * widening
    values = chosen.theta[chosen.model.bench]
    rows = scale * fullest.root[model.bench]
    terms = scale * coefficient_root(fullest)
    defocus = _unit_defocus(chosen)
    # The focus is the stated position z at which Z_SCALE · z + OFFSET cancels the defocus that is left in the pupil.
    from_focus = coefficients(chosen)[DEFOCUS] / defocus[DEFOCUS]
    focus = -(values[BenchParameter.OFFSET] + from_focus) / values[BenchParameter.Z_SCALE]
    focus_row = (
        -(terms[DEFOCUS] / defocus[DEFOCUS] + focus * rows[BenchParameter.Z_SCALE]) / values[BenchParameter.Z_SCALE]
    )
    terms = _root_at_focus(fullest, terms)

    errors = np.linalg.norm(rows, axis=1)
    shift_y, shift_x = map(FittedValue, model.shifts(values), model.shifts(errors))
    fitted_values = {parameter: FittedValue(values[parameter], errors[parameter]) for parameter in BenchParameter}
    findings = BenchFindings(
        na=fitted_values[BenchParameter.NA].scale_by(optics.na),
        z_scale=fitted_values[BenchParameter.Z_SCALE],
        focus=FittedValue(focus, np.asarray(np.linalg.norm(focus_row))),
        widths={
            parameter.key: _width_from_square(fitted_values[parameter]).scale_by(model.width_unit(parameter))
            for parameter in WIDTHS
            if parameter in model.free_parameters
        },
        imaging=model.imaging_at(values),
        obscuration=fitted_values[BenchParameter.OBSCURATION] if values[BenchParameter.OBSCURATION] else None,
        has_clipped_pupil=chosen.model.has_clipped_pupil,
        unseen_share=chosen.model.unseen_share(chosen.theta),
        shift_y=shift_y.scale_by(model.resolution / optics.pixel_size),
        shift_x=shift_x.scale_by(model.resolution / optics.pixel_size),
        brightness=_brightness(chosen.theta[chosen.model.flux], scale * fullest.root[model.flux]),
        refocus_change=float(np.linalg.norm(from_focus * defocus[ABERRATIONS])),
        correlated_pairs=_correlated_parameters(fullest, rows, terms),
        unconstrained=[
            parameter.key
            for parameter in (BenchParameter.NA, BenchParameter.Z_SCALE)
            if np.linalg.norm(rows[parameter]) > _UNCONSTRAINED_RATIO * RANGES[parameter].prior_sigma
        ],
        halves_difference=halves,
        misfit_widening=by_misfit,
        widening=widening,
    )
    return findings, np.linalg.norm(terms, axis=1)
