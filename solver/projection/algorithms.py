"""The algorithms of the DRAP paper, each written as a user would write their own.

Each function defines only one step, and the module `loop` repeats it. The iterate y is a stack of image-plane fields.
The propagator M makes such a stack from a pupil field x, and χ is the set of allowed pupil fields. P_A projects y on
M(χ), and P_B projects y on the measured modulus. R_A = 2P_A − Id and R_B = 2P_B − Id are reflections. λ and β both
stand for the parameter `relaxation`.
"""

import reprlib
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

from drapsweep.solver.arrays import ComplexArray
from drapsweep.solver.projection.projectors import Projector
from drapsweep.solver.projection.scheme import Interval


class Coefficients(NamedTuple):
    """The five coefficients of the step y⁺ = e·P_A(a·B + b·y) + c·B + d·y, where B = P_B(y).

    The iterate y is a stack of image-plane fields. P_A projects it on the set A of the stacks that an allowed pupil
    field can produce. P_B projects it on the measured modulus.

    Attributes:
        e: The weight of the projection on A.
        a: The weight of B inside the projection on A.
        b: The weight of y inside the projection on A.
        c: The weight of B outside the projection on A.
        d: The weight of y outside the projection on A.
    """

    e: float
    a: float
    b: float
    c: float
    d: float


def as_coefficients(returned: Any) -> Coefficients:
    """Convert the five numbers or the dict that an algorithm returned to `Coefficients`, or raise ValueError."""
    try:
        if isinstance(returned, dict):
            returned = Coefficients(**returned)
        return Coefficients._make(map(float, returned))
    except (TypeError, ValueError):
        raise ValueError(
            f"the algorithm returned {reprlib.repr(returned)}, not the five numbers (e, a, b, c, d)"
        ) from None


Beta = Annotated[float, Interval(0, 1, open_below=True)]
Lambda = Annotated[float, Interval(0, 1)]


def ap() -> Coefficients:
    """Take a step of alternating projection (AP): y⁺ = P_A(P_B(y))."""
    return Coefficients(1, 1, 0, 0, 0)


def dr() -> Coefficients:
    """Take a Douglas–Rachford (DR) step, which applies the operator (R_A R_B + Id) / 2."""
    return Coefficients(1, 2, -1, -1, 1)


def kmdr(relaxation: Beta = 0.5) -> Coefficients:
    """Take a step of the Krasnoselski–Mann relaxation of Douglas–Rachford (DR).

    The step applies the operator β·DR + (1 − β)·Id.
    """
    return Coefficients(relaxation, 2, -1, -relaxation, 1)


def hio(relaxation: Beta = 0.8) -> Coefficients:
    """Take a step of hybrid input-output (HIO).

    The step applies the operator P_A((1 + β)P_B − Id) − (β P_B − Id).
    """
    return Coefficients(1, 1 + relaxation, -1, -relaxation, 1)


def raar(relaxation: Beta = 0.8) -> Coefficients:
    """Take a step of relaxed averaged alternating reflections (RAAR).

    The step applies the operator β·DR + (1 − β)·P_B, where DR is the Douglas–Rachford operator.
    """
    return Coefficients(relaxation, 2, -1, 1 - 2 * relaxation, relaxation)


def drap(relaxation: Lambda = 0.45) -> Coefficients:
    """Take a step of DRAP, which combines Douglas–Rachford (DR) with alternating projection (AP).

    The step applies the operator P_A((1 + λ)P_B − λ Id) − λ(P_B − Id). If the constraint set χ is affine, that equals
    λ·DR + (1 − λ)·AP.
    """
    return Coefficients(1, 1 + relaxation, -relaxation, -relaxation, relaxation)


def cyclic(x: ComplexArray, P_chi: Projector, P_Omega: Sequence[Projector]) -> ComplexArray:
    """Take a step of cyclic projection: project the pupil field x on χ, and then on each image's set in turn.

    The set of the image r_d is Ω_d = {x : |(Mx)_d|² = r_d}, the fields that reproduce that image.
    """
    x = P_chi(x)
    for P in P_Omega:
        x = P(x)
    return x
