"""This module extends the maximum-likelihood fit to a bench, whose parameters have limits and priors.

The bench's parameters β describe the instrument. Each fitted one has a Gaussian prior about the value β₀ that the user
stated, with the standard deviation s (see `parameters`). So the cost of `LikelihoodFit` gains the term

    w² · Σ_k (β_k − β₀_k)² / (2 s_k²).

The *widening* w ≥ 1 is the factor by which the misfit widens the standard errors (see `likelihood.misfit`). Images that
the model does not fit should count for less, and multiplying the prior by w² has that effect.

The limits are kept by an active-set rule. A parameter is left out of a descent if it is at a limit and the Newton step
would take it beyond. After the descent, every fitted parameter is clipped to its limits.
"""

import numpy as np
from scipy.linalg import helmert

from drapsweep.solver.arrays import RealArray
from drapsweep.solver.likelihood.bench.model import DEFOCUS, BenchModel
from drapsweep.solver.likelihood.bench.parameters import BenchParameter
from drapsweep.solver.likelihood.covariance import covariance_root
from drapsweep.solver.likelihood.descent import LikelihoodFit

GRADIENTS = 6  # the limit on evaluations of the gradient in one round
_STEADY_WIDENING = 0.9  # the misfit is still shrinking if a round reduces the widening to this fraction or less


class BenchFit(LikelihoodFit):
    """A maximum-likelihood fit in progress, of the pupil and the bench together."""

    model: BenchModel

    def _directions_with(self, parameters: list[BenchParameter]) -> RealArray:
        """Return the directions in which θ may move, when these `parameters` of the bench and the shifts are free.

        The planes' shifts keep a mean of 0, because a common shift is the same as a tilt of the pupil. The rows of a
        Helmert matrix span exactly the directions with a mean of 0.
        """
        model = self.model
        bench_directions = np.eye(model.count)[model.bench]
        shifts = [helmert(model.planes) @ along for along in model.shifts(bench_directions)]
        return np.column_stack([super().free_directions(), np.vstack([bench_directions[parameters], *shifts]).T])

    def free_directions(self) -> RealArray:
        return self._directions_with(list(self.model.free_parameters))

    def prior_cost(self, theta: RealArray) -> tuple[float, RealArray]:
        model = self.model
        value, gradient = super().prior_cost(theta)
        deviation = theta[model.bench] - model.stated
        gradient[model.bench] = self._precisions() * deviation
        return value + float(deviation @ gradient[model.bench]) / 2, gradient

    def _precisions(self) -> RealArray:
        """Return the prior's precision w² / s² for each of the bench's parameters, or 0 for one without a prior."""
        return self.widening**2 * self.model.prior_precisions()

    def information(self, weights: RealArray) -> RealArray:
        fisher = super().information(weights)
        fisher[self.model.bench, self.model.bench] += np.diag(self._precisions())
        return fisher

    def update_weights(self) -> None:
        """Recentre the focus, and then estimate the noise, the widening and the Fisher matrix again.

        The widening comes before the Fisher matrix, because the prior's part of that matrix depends on it.
        """
        self.recentre_focus()
        signal = self.model.signal(self.theta)
        self.pixels.estimate_noise(signal, self.backgrounds)
        self.widening = self._misfit_from(signal).widening
        self._update_weights_from(signal)

    def recentre_focus(self) -> None:
        """Move the defocus (Fringe term 4) from the pupil into the planes' offset, if the focus is to be found."""
        if self.model.bench_setup.finds_focus:
            self.theta = self.model.recentre_focus(self.theta)

    def movable_directions(self, gradient: RealArray) -> RealArray:
        """Return the free directions, without the parameters that are at a limit and would be pushed beyond it."""
        model = self.model
        parameters = list(model.free_parameters)
        while True:
            free = self._directions_with(parameters)
            root = covariance_root(self.fisher, free)
            values = self.theta[model.bench]
            targets = values - root[model.bench] @ (root.T @ gradient[: model.count])
            blocked = [
                parameter
                for parameter in parameters
                if np.clip(targets[parameter], *model.limits(parameter)) == values[parameter]
            ]
            if not blocked:
                return free
            parameters.remove(blocked[0])

    def descend(self, gradients: int) -> None:
        super().descend(gradients)
        self.theta = self.model.clip_to_limits(self.theta)

    def has_converged(self, before: RealArray) -> bool:
        """Return whether the phase has stopped moving and the misfit has stopped shrinking.

        While the misfit still shrinks, the widened standard errors would make any step look small.
        """
        return super().has_converged(before) and self.misfit().widening > _STEADY_WIDENING * self.widening

    def aberration_error(self) -> float:
        """Return the widened standard error of the aberrations, which are the terms from 5 on, in radians RMS.

        The phase's part of θ starts at term 2, so the index `DEFOCUS` is term 5 there.
        """
        return self.widening * float(np.linalg.norm(self.root[self.model.phase][DEFOCUS:]))
