"""This module orders the work of a fit that may be stopped at any time, as a stage of a method may be.

It has the models and the tests of `model_selection`. But it finds the estimate with a `QuickFit`, and computes the
true Fisher matrix only for the model that it has chosen. A fit that is stopped near its end thus loses its standard
errors, and little of its accuracy.
"""

from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.likelihood import model_selection
from drapsweep.solver.likelihood.descent import LikelihoodFit
from drapsweep.solver.likelihood.estimates import FitPair
from drapsweep.solver.likelihood.quick import QuickFit
from drapsweep.solver.model.zernike import TERMS
from drapsweep.solver.options import MISFIT_LIMIT

_ROUNDS = 8
_GRADIENTS = 14  # the limit on evaluations of the gradient in one round


def _finish(quick: QuickFit) -> LikelihoodFit:
    """Return the fit at its optimum, with the true Fisher matrix."""
    fit = quick.to_exact()
    if not fit.roughness:
        fit.maximise()
    elif fit.pixels.is_fitted_exactly:  # a prior could only blur an exact solution
        fit.update_weights()
    else:
        fit.maximise(1, _GRADIENTS)
    return fit


def _has_enough_terms(fit: QuickFit) -> bool:
    """Maximise the fit, and return whether its terms express all of the phase that the images show."""
    fit.maximise(_ROUNDS, _GRADIENTS)
    return model_selection.excess_evidence(fit) < MISFIT_LIMIT


def _add_detail(coarse: QuickFit, field: ComplexArray, guide: RealArray) -> QuickFit:
    """Return a fit with a phase for each pixel."""
    if coarse.misfit().significance > MISFIT_LIMIT:
        return model_selection.fit_detail(coarse, field, guide)
    # Little is missing. The projections' phase might be nearer to the images, but only by having fitted their noise.
    detailed = coarse.with_terms(TERMS, detailed=True)
    detailed.maximise(model_selection.DETAILED_ROUNDS, _GRADIENTS)
    return detailed


def fit_estimate_first(fit: QuickFit, field: ComplexArray, guide: RealArray, *, auto: bool) -> FitPair[LikelihoodFit]:
    """Maximise the likelihood. With `auto`, the images decide how much detail to fit.

    `field` is the projections' estimate on the aperture's pixels, and `guide` is its smoothed phase.
    """
    if not auto:
        fit.maximise(_ROUNDS, _GRADIENTS)
    elif _has_enough_terms(fit):
        return model_selection.prune_terms(_finish(fit))
    else:
        fit = _add_detail(fit, field, guide)
        wider = model_selection.restart_with_more_terms(fit)
        if wider and _has_enough_terms(wider):
            return model_selection.prune_terms(_finish(wider))
    finished = _finish(fit)
    return FitPair(finished, finished)
