"""The order in which a measured stack is fitted: a sound start, then the effects, then the detail."""

import numpy as np

from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.likelihood import ladder
from drapsweep.solver.likelihood.bench.descent import GRADIENTS, BenchDescent
from drapsweep.solver.likelihood.bench.dials import Dial
from drapsweep.solver.likelihood.bench.effects import with_effects
from drapsweep.solver.likelihood.bench.model import DEFOCUS, UNSEEN_LIMIT
from drapsweep.solver.likelihood.estimates import Fits, coefficients
from drapsweep.solver.model.zernike import TERMS
from drapsweep.solver.options import MISFIT_LIMIT

_ROUNDS = 10
_GROWTH = (9, 9, 16, 16)  # terms in each round of a fit that grows from a flat pupil
_FOCUSES = 7  # that are tried for it, from one end of the stack to the other
_ELSEWHERE = 0.3  # radians RMS between two fits that have not found the same optimum
_UNSURE = 0.15  # radians RMS of standard error, from which a fit may be at a local minimum
_USUAL_OBSCURATION = 0.25
_LEAST_OBSCURATION = 0.04
_SHED = 0.015  # of the rays: what detail may send astray. More, and it is mimicking a dark part of the pupil
_SHADING = ((16, 36), (TERMS, 64))  # terms of the phase and of the amplitude, in turn
_SHADING_ROUNDS = 4
_SLIGHT = 0.015  # radians RMS of widened error, under which a misfit needs no such explanation
_PROMISING = 1.1  # times the distance of the fit that it is to replace
_LEFT = 0.3  # of the structure in the residuals


def _flat(fit: BenchDescent) -> BenchDescent:
    """With few terms, all 0, and at the focus that suits that best."""
    flat = fit.resized(_GROWTH[0], 1)
    model = flat.model
    flat.theta[model.phase] = 0
    focuses = [0.0]
    if model.known.finds_focus:
        focuses += np.linspace(model.positions.min(), model.positions.max(), _FOCUSES).tolist()
    trials = [flat.copy() for _ in focuses]
    for trial, focus in zip(trials, focuses, strict=True):
        trial.theta[model.bench][Dial.OFFSET] = -focus
        trial.guess_light()
    return min(trials, key=BenchDescent.distance)


def _is_open(fit: BenchDescent) -> bool:
    """Whether an obscuration that it was given has shrunk away."""
    return Dial.OBSCURATION in fit.model.dials and fit.theta[fit.model.bench][Dial.OBSCURATION] < _LEAST_OBSCURATION


def _grown(flat: BenchDescent) -> BenchDescent:
    """The projections know no drift, blur or wrong NA, and may lead astray. Few terms find their way from nothing."""
    for terms in _GROWTH:
        if not _is_open(flat):
            flat = flat.resized(terms)
            flat.maximise(1, GRADIENTS)
    return flat


def _obscured(flat: BenchDescent) -> BenchDescent:
    annulus = flat.copy()
    annulus.model.dials += (Dial.OBSCURATION,)
    annulus.theta[annulus.model.bench][Dial.OBSCURATION] = _USUAL_OBSCURATION
    return annulus


def _apart(one: BenchDescent, other: BenchDescent) -> bool:
    terms = min(one.model.terms, other.model.terms)
    return bool(np.linalg.norm((coefficients(one) - coefficients(other))[DEFOCUS + 1 : terms]) > _ELSEWHERE)


def _is_sound(fit: BenchDescent) -> bool:
    return fit.model.unseen(fit.theta) <= UNSEEN_LIMIT


def _finished(grown: BenchDescent, fit: BenchDescent) -> BenchDescent:
    """The better of the two, once the first has as many terms."""
    grown = grown.resized(fit.model.terms, fit.model.amplitude_terms)
    grown.maximise(_ROUNDS, GRADIENTS)
    return min(fit, grown, key=lambda each: (_is_open(each), not _is_sound(each), each.distance()))


def _started(fit: BenchDescent) -> BenchDescent:
    """The nearest to the images of up to three fits: from the projections, from a flat pupil, and from an annulus."""
    first = fit.copy()
    fit.maximise(_ROUNDS, GRADIENTS)
    is_hard = fit.model.instrument.fineness > 1  # so that residuals are hardly smooth, and a misfit may not show
    if not is_hard and fit.misfit().significance < MISFIT_LIMIT and _is_sound(fit):
        return fit
    fit.model.known.progress(0.3, "trying other starts")
    flat = _flat(first)
    if is_hard or _apart(first, fit) or fit.aberration_error() > _UNSURE:
        clear = _grown(flat)
        if _apart(clear, fit) or clear.distance() < fit.distance():
            fit = _finished(clear, fit)
    annulus = _grown(_obscured(flat))
    if not _is_open(annulus):
        fit = _finished(annulus, fit)
    return fit


def _asks_for_detail(fit: BenchDescent) -> bool:
    """With no misfit to bear it out, the evidence must be plainer. Undersampled images cannot give it."""
    if fit.misfit().structure:
        return ladder.excess_of(fit) > MISFIT_LIMIT
    return fit.model.instrument.fineness == 1 and ladder.excess_of(fit) > 2 * MISFIT_LIMIT


def _explains(other: BenchDescent, fit: BenchDescent) -> bool:
    """Whether it leaves next to nothing of the fit's misfit. If it explains less, it is soaking up another fault."""
    judged = other.copy()
    judged.pixels = fit.pixels  # the same weights for both
    return judged.misfit().structure <= _LEFT * fit.misfit().structure and _is_sound(judged)


def _shaded(fit: BenchDescent) -> Fits[BenchDescent] | None:
    """With a gentle phase at first, and enough terms of amplitude for a pupil that is clipped."""
    shaded = fit.resized(_GROWTH[0], 1)
    shaded.model.is_shaded = True
    shaded.guess_light()
    for terms, amplitude_terms in _SHADING:
        shaded = shaded.resized(terms, amplitude_terms)
        shaded.maximise(_SHADING_ROUNDS, GRADIENTS)
        if shaded.distance() > _PROMISING * fit.distance():
            return None
    return Fits(shaded, shaded) if _explains(shaded, fit) else None


def _climbed(fit: BenchDescent, field: ComplexArray, guide: RealArray) -> Fits[BenchDescent] | None:
    if not _asks_for_detail(fit):
        return None
    climbed = ladder.climbed(fit, field, guide)
    sheds_light = climbed.chosen.model.astray(climbed.chosen.theta) > fit.model.astray(fit.theta) + _SHED
    return climbed if _explains(climbed.fullest, fit) and not sheds_light else None


def _with_detail(fit: BenchDescent, field: ComplexArray, guide: RealArray) -> Fits[BenchDescent]:
    """A steep rim sends its light out of the images, and so looks like a clipped one, which is likelier."""
    matters = fit.misfit().structure and fit.aberration_error() > _SLIGHT
    shaded = _shaded(fit) if matters else None
    return shaded or _climbed(fit, field, guide) or ladder.pruned(fit)


def fitted_bench(fit: BenchDescent, field: ComplexArray, guide: RealArray, *, auto: bool) -> Fits[BenchDescent]:
    """`field` and `guide` are as for `ladder.climbed`. With `auto`, the images decide the terms."""
    progress = fit.model.known.progress
    progress(0.1, "fitting the pupil and the bench")
    fit = _started(fit)
    progress(0.45, "trying bandwidth, polarisation, the bead and the pixels")
    fit = with_effects(fit)
    fits = Fits(fit, fit)
    if auto:
        progress(0.7, "choosing how much detail to fit")
        fits = _with_detail(fit, field, guide)
    fits.chosen.settle()
    progress(0.85, "fitting odd and even planes apart")
    return fits
