"""The projectors of the feasibility problem: find y in A ∩ B, with A = M(χ) and B = {y : |y|² = r}."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.model.propagator import LiftedPropagator, Propagator, PrunedPropagator
from drapsweep.solver.model.transforms import onto_modulus

Projector = Callable[[ComplexArray], ComplexArray]


def constraint_projector(constraint: str, amplitude: RealArray) -> Projector:
    """P_χ. For `none` χ is everything, as it is for `lifted`, which puts the amplitude among the data."""
    if constraint == "amplitude":
        return lambda x: onto_modulus(x, amplitude)
    if constraint == "support":
        support = (amplitude > 0).astype(amplitude.dtype)
        return lambda x: x * support
    return lambda x: x


@dataclass(frozen=True, eq=False)
class ModelProjector:
    """P_A(y) = M P_χ(M*y)."""

    propagator: Propagator | PrunedPropagator | LiftedPropagator
    constraint: Projector

    def field(self, y: ComplexArray) -> ComplexArray:
        """The estimate x = P_χ(M*y)."""
        return self.constraint(self.propagator.adjoint(y))

    def __call__(self, y: ComplexArray) -> ComplexArray:
        return self.propagator.forward(self.field(y))


@dataclass(frozen=True, eq=False)
class DataProjector:
    """P_B(y) = √r · y / |y|, or with ε > 0 an approximate projector on B_ε = {y : D(|y|, √r) ≤ ε}.

    That moves y towards P_B(y) just until it is in B_ε. D is relative to the data, so that ε has no unit:
    ‖u − v‖ / ‖v‖ for `euclidean`, and Σ(v log(v / u) − v + u) / Σv for `kl`, with u = |y| and v = √r.
    """

    modulus: RealArray
    epsilon: float = 0.0
    divergence: str = "euclidean"

    def __call__(self, y: ComplexArray, planes: slice = slice(None)) -> ComplexArray:
        modulus = self.modulus[planes]
        projected = onto_modulus(y, modulus)
        if self.epsilon == 0:
            return projected
        return np.asarray(projected + self._share_kept(np.abs(y), modulus) * (y - projected))

    def _share_kept(self, size: RealArray, modulus: RealArray) -> float:
        """The largest s ≤ 1 with D(√r + s·(|y| − √r), √r) ≤ ε."""
        gap = size - modulus
        if self.divergence == "euclidean":
            allowed = self.epsilon * float(np.linalg.norm(modulus))
            distance = float(np.linalg.norm(gap))
            if distance <= allowed:
                return 1.0
            return allowed / distance
        from scipy.optimize import brentq

        lit = modulus > 0
        weights = modulus[lit].astype(float)
        ratio = np.maximum(gap[lit] / weights, 1e-12 - 1)
        excess = float(gap.sum(dtype=float))

        def overshoot(share: float) -> float:
            return float(share * excess - weights @ np.log1p(share * ratio) - self.epsilon * weights.sum())

        if overshoot(1) <= 0:
            return 1.0
        return float(brentq(overshoot, 0, 1, xtol=1e-9))
