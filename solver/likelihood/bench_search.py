"""The order in which a measured stack is fitted: a sound start, then the effects, then the detail."""

from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.likelihood import ladder
from drapsweep.solver.likelihood.bench_fit import BenchDescent, find_effects
from drapsweep.solver.likelihood.bench_model import UNSEEN_LIMIT, Dial
from drapsweep.solver.likelihood.estimates import Fits
from drapsweep.solver.options import MISFIT_LIMIT

_ROUNDS = 8
_GRADIENTS = 10  # in a round. The bench's derivatives go stale, so more rounds do better than longer ones
_GROWTH = (9, 16)  # terms of a fit that grows from a flat pupil
_GROWTH_ROUNDS = 3
_USUAL_OBSCURATION = 0.25
_CLEARLY = 0.95  # of the distance without an obscuration
_PROMISING = 1.3  # such a fit is finished if it is within this factor of the other's distance
_STRUCTURE_LEFT = 0.3  # the most that more detail may leave. If it leaves more, it is soaking up another fault


def _grown(fit: BenchDescent, *, obscured: bool) -> BenchDescent:
    """The projections know no drift, blur or wrong NA, and may lead astray. Few terms find their way from nothing."""
    grown = fit.resized(_GROWTH[0], 1)
    grown.theta[grown.model.phase] = 0
    if obscured:
        grown.model.dials += (Dial.OBSCURATION,)
        grown.theta[grown.model.bench][Dial.OBSCURATION] = _USUAL_OBSCURATION
    grown.model.set(grown.theta)
    grown.guess_light()
    for terms in _GROWTH:
        grown = grown.resized(terms)
        grown.maximise(_GROWTH_ROUNDS, _GRADIENTS)
    return grown


def _is_sound(fit: BenchDescent) -> bool:
    return fit.model.unseen(fit.theta) <= UNSEEN_LIMIT


def _started(fit: BenchDescent) -> BenchDescent:
    """The nearest to the images of up to three fits: from the projections, from a flat pupil, and from an annulus."""
    fresh = fit.copy()
    fit.maximise(_ROUNDS, _GRADIENTS)
    fit.model.known.progress(0.25, "trying other starts")
    is_suspect = fit.misfit().significance > MISFIT_LIMIT or not _is_sound(fit)
    for obscured in (False, True) if is_suspect else (False,):
        grown = _grown(fresh, obscured=obscured)
        if grown.distance() > _PROMISING * fit.distance() and _is_sound(fit):
            continue
        grown = grown.resized(fit.model.terms, fit.model.amplitude_terms)
        grown.maximise(_ROUNDS, _GRADIENTS)
        if _is_better(grown, fit, obscured=obscured):
            fit = grown
    return fit


def _is_better(grown: BenchDescent, fit: BenchDescent, *, obscured: bool) -> bool:
    if _is_sound(grown) != _is_sound(fit):
        return _is_sound(grown)
    if obscured:
        return grown.distance() < _CLEARLY * fit.distance()
    return grown.distance() < fit.distance()


def _with_detail(fit: BenchDescent, field: ComplexArray, guide: RealArray) -> Fits[BenchDescent]:
    if not ladder.suffices(fit):
        limit = _STRUCTURE_LEFT * fit.misfit().structure
        climbed = ladder.climbed(fit, field, guide)
        judged = climbed.fullest.copy()
        judged.pixels = fit.pixels  # the same weights for both
        if judged.misfit().structure <= limit and _is_sound(judged):
            return climbed
    return ladder.pruned(fit)


def fitted_bench(fit: BenchDescent, field: ComplexArray, guide: RealArray, *, auto: bool) -> Fits[BenchDescent]:
    """`field` and `guide` are as for `ladder.climbed`. With `auto`, the images decide the terms."""
    progress = fit.model.known.progress
    progress(0.1, "fitting the pupil and the bench")
    fit = _started(fit)
    progress(0.35, "trying bandwidth, polarisation, the bead and the pixels")
    find_effects(fit)
    fits = Fits(fit, fit)
    if auto:
        progress(0.6, "choosing how much detail to fit")
        fits = _with_detail(fit, field, guide)
    fits.chosen.settle()
    progress(0.85, "fitting odd and even planes apart")
    return fits
