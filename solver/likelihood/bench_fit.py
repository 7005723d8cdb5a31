"""Fitting a bench: its numbers near the stated ones, and the effects that nobody declared."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import helmert

from drapsweep.solver.arrays import RealArray
from drapsweep.solver.likelihood.bench_model import DEFOCUS, BenchModel, Dial
from drapsweep.solver.likelihood.covariance import covariance_root
from drapsweep.solver.likelihood.descent import Descent
from drapsweep.solver.phase.coefficients import fit_of

GRADIENTS = 6  # in a round
_STEADY = 0.9
_LOST = 0.2  # radians RMS: a fit with such errors has some other fault, which any effect would soak up
_ROUNDS = 4
_TRIAL_STEPS = 2  # with which an effect is tried
_TRIAL_BANDWIDTH = 0.12
_HIGH_NA = 0.4  # over the index: below it, polarisation moves no coefficient by a milliradian
_HIGHEST_SINE = 0.99
_POLARISATION = 0.017  # the variance, in (wavelength / NA)², of a blur that looks like it at sin θ = 1
_SPHERE = 20  # a sphere's d² over the variance of its projection
_SQUARE = 12  # a square's side² over its variance
_LEAST_GAIN = 8.0  # in the log likelihood: four standard deviations
_LEAST_SHARE = 0.15  # of the structure in the residuals


class BenchDescent(Descent):
    model: BenchModel

    def _free(self, dials: list[Dial]) -> RealArray:
        """The shifts keep a mean of 0, since that is the pupil's tilt."""
        model = self.model
        own = np.eye(model.count)[model.bench]
        shifts = [helmert(model.planes) @ along for along in model.shifts(own)]
        return np.column_stack([super().free(), np.vstack([own[dials], *shifts]).T])

    def free(self) -> RealArray:
        return self._free(list(self.model.dials))

    def prior(self, theta: RealArray) -> tuple[float, RealArray]:
        model = self.model
        value, gradient = super().prior(theta)
        gap = theta[model.bench] - model.stated
        gradient[model.bench] = self._precisions() * gap
        return value + float(gap @ gradient[model.bench]) / 2, gradient

    def _precisions(self) -> RealArray:
        """Images that the model does not fit count for less, so the stated values count for more."""
        return self.widening**2 * self.model.precisions()

    def information(self, weights: RealArray) -> RealArray:
        fisher = super().information(weights)
        fisher[self.model.bench, self.model.bench] += np.diag(self._precisions())
        return fisher

    def weigh(self) -> None:
        self.settle()
        self.pixels.reweigh(self.model.signal(self.theta), self.levels)
        self.widening = self.misfit().widening
        super().weigh()

    def settle(self) -> None:
        if self.model.known.finds_focus:
            self.theta = self.model.in_focus(self.theta)

    def movable(self, gradient: RealArray) -> RealArray:
        """Without the dials that stand at a limit and would pass it."""
        model = self.model
        dials = list(model.dials)
        while True:
            free = self._free(dials)
            root = covariance_root(self.fisher, free)
            values = self.theta[model.bench]
            aims = values - root[model.bench] @ (root.T @ gradient[: model.count])
            held = [dial for dial in dials if np.clip(aims[dial], *model.limits(dial)) == values[dial]]
            if not held:
                return free
            dials.remove(held[0])

    def descend(self, gradients: int) -> None:
        super().descend(gradients)
        self.theta = self.model.within_limits(self.theta)

    def has_settled(self, before: RealArray) -> bool:
        """Not while the misfit still shrinks: the widened errors would then excuse any step."""
        return super().has_settled(before) and self.misfit().widening > _STEADY * self.widening

    def aberration_error(self) -> float:
        """In radians RMS, widened."""
        return self.widening * float(np.linalg.norm(self.root[self.model.phase][DEFOCUS:]))


def _alternatives(fit: BenchDescent) -> Iterator[tuple[Dial, RealArray]]:
    """θ with one more effect, which takes over what the blur and the amplitude have stood in for."""
    model = fit.model
    instrument = model.instrument
    optics = instrument.camera_optics
    now = fit.theta[model.bench]
    blur = now[Dial.BLUR] * (Dial.BLUR in model.dials)
    sine = min(now[Dial.NA] * optics.na / optics.index, _HIGHEST_SINE)
    effects = {  # each one's value, and the variance that it blurs by
        Dial.PIXEL_FILL: (1, (optics.pixel_size / model.resolution) ** 2 / _SQUARE),
        Dial.SOURCE_SIZE: (_SPHERE * blur, blur),
        Dial.BANDWIDTH: (_TRIAL_BANDWIDTH**2, 0),
        Dial.VECTORIAL: (sine > _HIGH_NA, _POLARISATION * sine**2),
    }
    for effect, (value, variance) in effects.items():
        if not value or now[effect] or effect in model.dials or effect.key in model.known.given:
            continue
        theta = fit.theta.copy()
        theta[model.bench][effect] = value
        theta[model.bench][Dial.BLUR] -= min(blur, variance)
        if effect is Dial.VECTORIAL:
            squared_cosine = 1 - (sine * instrument.optics.polar()[0][instrument.aperture]) ** 2
            brightening = fit_of(instrument, model.amplitude_terms).project(-np.log(squared_cosine) / 4)
            theta[model.amplitude] -= brightening[1 : model.amplitude_terms]
        yield effect, theta


def _tried(fit: BenchDescent, theta: RealArray) -> tuple[float, RealArray]:
    """The cost and θ after a few steps from there."""
    trial = fit.copy()
    trial.theta = theta
    trial.descend(_TRIAL_STEPS)
    return trial.value(trial.theta), trial.theta


def find_effects(fit: BenchDescent) -> None:
    """Take up, one at a time, each effect that explains a fair share of what the fit leaves."""
    hopeless: set[Dial] = set()
    while fit.aberration_error() < _LOST:
        needed = max(_LEAST_GAIN, _LEAST_SHARE * fit.misfit().structure / 2)
        without, _ = _tried(fit, fit.theta)  # a fit that has not settled gains by any steps
        trials = {effect: _tried(fit, theta) for effect, theta in _alternatives(fit) if effect not in hopeless}
        gains = {effect: without - cost for effect, (cost, _) in trials.items()}
        hopeless |= {effect for effect, gain in gains.items() if gain < -needed}
        if not gains or max(gains.values()) < needed:
            return
        best = max(gains, key=gains.__getitem__)
        fit.theta = trials[best][1]
        if best is not Dial.VECTORIAL:
            fit.model.dials += (best,)
        fit.maximise(_ROUNDS, GRADIENTS)
