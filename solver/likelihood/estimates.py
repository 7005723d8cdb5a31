"""The 37 coefficients of a fit, and their standard errors."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from drapsweep.solver.arrays import RealArray
from drapsweep.solver.likelihood.descent import Descent
from drapsweep.solver.likelihood.model import PupilModel
from drapsweep.solver.phase.coefficients import fit_of

Fit = TypeVar("Fit", bound=Descent)


class Fits(NamedTuple, Generic[Fit]):
    """A fit of fewer terms is judged by one of them all, since what it leaves out may be just too faint to show."""

    chosen: Fit
    fullest: Fit


def _from_terms(model: PupilModel) -> RealArray:
    instrument = model.instrument
    matrix = fit_of(instrument).project(fit_of(instrument, model.terms).basis[1 : model.terms].T)
    matrix[0] = 0
    return matrix


def coefficients(fit: Descent) -> RealArray:
    """In radians RMS, piston 0."""
    model = fit.model
    values = _from_terms(model) @ fit.theta[model.phase]
    if model.is_detailed:
        values[1:] += fit_of(model.instrument).project(fit.theta[model.detail])[1:]
    return np.asarray(values)


def coefficient_root(fit: Descent) -> RealArray:
    """R with R Rᵀ their covariance, as if the detail were known."""
    return np.asarray(_from_terms(fit.model) @ fit.root[fit.model.phase])


def widening_by_detail(fit: Descent) -> float:
    """What the standard errors grow by, since it is not."""
    if not fit.model.is_detailed:
        return 1.0
    return fit.widening_along(fit_of(fit.model.instrument).weights()[1:])
