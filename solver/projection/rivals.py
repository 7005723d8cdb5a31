"""Projection algorithms that rival those of `algorithms`, each written as a user would write their own.

The iterate is a stack of image-plane fields y, or a pupil field x. P_A projects y on the stacks that an allowed pupil
field can produce, and P_B projects y on the measured modulus. Inside a formula, A and B stand for P_A(y) and P_B(y).
`P_chi` projects x on the allowed fields χ, and each of `P_Omega` projects x on the fields that reproduce one image.

R = 2P − Id is a reflection. λ and β both stand for `relaxation`: a `Lambda` lies in [0, 1], and a `Beta` in (0, 1].

A function either takes a step itself, or returns `Coefficients(e, a, b, c, d)` for the step

    y⁺ = e·P_A(a·B + b·y) + c·B + d·y.

Three other well-known algorithms are in `algorithms` under other names. Relax-reflect-reflect (RRR) is `kmdr`, hybrid
projection-reflection (HPR) is `hio`, and amplitude flow with a unit step is `ap`. docs/findings/arena.md says how the
defaults were found.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Annotated

from drapsweep.solver.arrays import ComplexArray
from drapsweep.solver.projection.algorithms import Beta, Coefficients, Lambda, raar
from drapsweep.solver.projection.projectors import Projector
from drapsweep.solver.projection.scheme import Interval

Positive = Annotated[float, Interval(0, math.inf, open_below=True)]


def cdr(x: ComplexArray, P_chi: Projector, P_Omega: Sequence[Projector], relaxation: Lambda = 0.5) -> ComplexArray:
    """Take a step of cyclic relaxed Douglas–Rachford.

    The step applies the product T₀₁ T₁₂ … T_m0 to the pupil field, where T_ij = (λ/2)(R_i R_j + Id) + (1 − λ)P_j. Set 0
    is the constraint set χ, and sets 1 to m are the images' sets Ω₁ … Ω_m.

    The source is Luke, Sabach and Teboulle, "Optimization on spheres", arXiv 1810.02893.
    """
    sets = [P_chi, *P_Omega, P_chi]
    for P_i, P_j in reversed(list(itertools.pairwise(sets))):
        projected = P_j(x)
        douglas_rachford = P_i(2 * projected - x) - projected + x  # (R_i R_j + Id) / 2
        x = relaxation * douglas_rachford + (1 - relaxation) * projected
    return x


def misell(x: ComplexArray, P_chi: Projector, P_Omega: Sequence[Projector]) -> ComplexArray:
    """Take a step of Misell's algorithm: impose each image's modulus in turn, and project on χ after each image.

    It follows Misell, "A method for the solution of the phase problem in electron microscopy", J. Phys. D 6, L6 (1973).
    """
    for P in P_Omega:
        x = P_chi(P(x))
    return x


def difference_map(y: ComplexArray, P_A: Projector, P_B: Projector, relaxation: Beta = 0.9) -> ComplexArray:
    """Take a step of the difference map.

    The step is y⁺ = y + β(P_A f_B − P_B f_A), where f_B = B + (B − y)/β and f_A = A − (A − y)/β. At β = 1 it equals
    Douglas–Rachford.

    The source is Elser, "Phase retrieval by iterated projections", J. Opt. Soc. Am. A 20, 40 (2003).
    """
    A = P_A(y)
    B = P_B(y)
    f_A = A - (A - y) / relaxation
    f_B = B + (B - y) / relaxation
    next_y: ComplexArray = y + relaxation * (P_A(f_B) - P_B(f_A))
    return next_y


class fast_ap:
    """An accelerated form of alternating projection, which adds momentum.

    The step is y⁺ = P_A P_B(y + θ(y − y_before)), where θ is `momentum` and y_before is the previous iterate.

    It follows Luke, Sabach and Teboulle, arXiv 1810.02893, but here θ is constant.
    """

    def __init__(self, momentum: Annotated[float, Interval(0, 1)] = 0.7) -> None:
        self.momentum = momentum
        self.before: ComplexArray | None = None

    def __call__(self, y: ComplexArray, P_A: Projector, P_B: Projector) -> ComplexArray:
        before = y if self.before is None else self.before
        self.before = y
        return P_A(P_B(y + self.momentum * (y - before)))


def scheduled_raar(iteration: int, first: Beta = 1.0, last: Beta = 0.9, switch: Positive = 30.0) -> Coefficients:
    """Return the coefficients of RAAR with a relaxation β that moves from `first` to `last` during the run.

    At iteration k, β = wβ₀ + (1 − w)β₁ with w = exp(−(k/k_s)³). Here β₀ is `first` and β₁ is `last`. k_s is `switch`,
    in iterations.

    The source is Luke, "Relaxed averaged alternating reflections for diffraction imaging", Inverse Problems 21, 37
    (2005).
    """
    w = math.exp(-((iteration / switch) ** 3))
    return raar(w * first + (1 - w) * last)


def admm(rho: Annotated[float, Interval(0, math.inf)] = 0.5) -> Coefficients:
    """Return the coefficients of ADMM, which is Douglas–Rachford with a proximal point in place of P_B.

    The step is y⁺ = P_A(2Q − y) − Q + y. Here Q = (B + ρy)/(1 + ρ) is the proximal point of the Gaussian likelihood,
    and ρ is `rho`.

    The source is Fannjiang and Zhang, "Fixed point analysis of Douglas–Rachford splitting for ptychography and phase
    retrieval", SIAM J. Imaging Sci. 13, 609 (2020).
    """
    share = 1 / (1 + rho)  # the weight of B in Q
    return Coefficients(1, 2 * share, 1 - 2 * share, -share, share)
