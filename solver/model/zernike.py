"""The Zernike polynomials, normalised to unit RMS over the disc, with their Fringe, Noll and ANSI orderings.

A term is the pair (n, m) of its radial order and its azimuthal frequency. It is a cosine if m ≥ 0, and otherwise a
sine.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from drapsweep.solver.arrays import RealArray

Term = tuple[int, int]
TERMS = 37  # the number of terms in the standard Fringe set
_LAST_SHIFTED_INDEX = 49  # the last Fringe index that is shifted by moving (12, 0) forward to 37
_LOW_ORDER_NAMES = {(0, 0): "piston", (1, 1): "tilt x", (1, -1): "tilt y", (2, 0): "defocus"}
_FAMILIES = ("spherical", "coma", "astigmatism", "trefoil", "quadrafoil", "pentafoil")
# The n of a family's primary aberration is |m|, except for |m| = 0 and 1, where that term is piston or tilt.
_PRIMARY_ORDERS = {0: 4, 1: 3}
_RANKS = ("", "secondary ", "tertiary ", "quaternary ", "quinary ")


def _fringe_pattern(index: int) -> Term:
    """Return the (n, m) that the regular Fringe pattern gives an index, without the exception at term 37.

    Ring k holds the terms with n + |m| = 2k, and starts at the index k² + 1. Within a ring, |m| falls from k to 0, and
    each cosine comes before its sine.
    """
    ring = math.isqrt(index - 1)
    position = index - 1 - ring**2
    m = ring - position // 2
    n = 2 * ring - m
    return n, (-m if position % 2 else m)


def fringe_term(index: int) -> Term:
    """Return the (n, m) of a Fringe index, which counts from 1.

    The standard Fringe set ends with (12, 0) as term 37, though the regular pattern has that term at 49. So terms 38 to
    49 here are the pattern's terms 37 to 48.
    """
    if index == TERMS:
        return 12, 0
    if TERMS < index <= _LAST_SHIFTED_INDEX:
        return _fringe_pattern(index - 1)
    return _fringe_pattern(index)


def fringe_terms(count: int = TERMS) -> list[Term]:
    return [fringe_term(index) for index in range(1, count + 1)]


def noll_term(index: int) -> Term:
    """Return the (n, m) of a Noll index, which counts from 1. Even indices are cosines."""
    n = (math.isqrt(8 * index - 7) - 1) // 2
    position = index - n * (n + 1) // 2
    m = position - (position + n) % 2
    return n, (-m if index % 2 else m)


def ansi_term(index: int) -> Term:
    """Return the (n, m) of an ANSI (OSA) index, which counts from 0 and equals (n (n + 2) + m) / 2."""
    n = (math.isqrt(8 * index + 1) - 1) // 2
    return n, 2 * index - n * (n + 2)


# Each ordering's first index, and its map from index to term.
ORDERINGS: dict[str, tuple[int, Callable[[int], Term]]] = {
    "fringe": (1, fringe_term),
    "noll": (1, noll_term),
    "ansi": (0, ansi_term),
}


def term_index(term: Term, ordering: str) -> int:
    """Return a term's index in the ordering "fringe", "noll" or "ansi"."""
    first, term_at = ORDERINGS[ordering]
    return next(index for index in range(first, (term[0] + 2) ** 2) if term_at(index) == term)


def _orientation_suffix(m: int) -> str:
    """Return the end of a term's name that gives its orientation, such as " y" or " 45°". A cosine is x, or 0°."""
    if abs(m) <= 1:
        return {0: "", 1: " x", -1: " y"}[m]
    if m > 0:
        return " 0°"
    return f" {90 / -m:g}°"


def term_name(term: Term) -> str:
    """Return the conventional name of a term, such as "secondary coma x"."""
    n, m = term
    if term in _LOW_ORDER_NAMES:
        return _LOW_ORDER_NAMES[term]
    family = f"{abs(m)}-foil"
    if abs(m) < len(_FAMILIES):
        family = _FAMILIES[abs(m)]
    primary_n = _PRIMARY_ORDERS.get(abs(m), abs(m))
    order = (n - primary_n) // 2
    rank = f"order-{n} "
    if order < len(_RANKS):
        rank = _RANKS[order]
    return f"{rank}{family}{_orientation_suffix(m)}"


def _radial_polynomial(n: int, m: int, rho: RealArray) -> RealArray:
    """Return the radial polynomial R_n^m(ρ), for m ≥ 0.

    It equals ρ^m P_k^(0, m)(2ρ² − 1) with k = (n − m) / 2. The Jacobi polynomial P is computed by its recurrence, which
    is stable at any order.
    """
    x = 2 * rho**2 - 1
    previous = np.zeros_like(x)
    current = np.ones_like(x)
    for k in range(1, (n - m) // 2 + 1):
        s = 2 * k + m
        if k == 1:
            following = (s * x - m) / 2
        else:
            following = (s - 1) * (s * (s - 2) * x - m * m) * current - 2 * (k - 1) * (k + m - 1) * s * previous
            following /= 2 * k * (k + m) * (s - 2)
        previous = current
        current = following
    return np.asarray(current * rho**m)


def zernike_basis(terms: Sequence[Term], rho: RealArray, theta: RealArray) -> RealArray:
    """Evaluate the terms at the points (ρ, θ), and stack the results along a new first axis.

    A term is Z_n^m = √((2 − δ_m0)(n + 1)) · R_n^|m|(ρ) · cos mθ. For m < 0, sin |m|θ replaces the cosine.
    """
    basis = np.empty((len(terms), *rho.shape))
    for row, (n, m) in zip(basis, terms, strict=True):
        angular = np.cos(m * theta) if m >= 0 else np.sin(-m * theta)
        row[...] = math.sqrt((2 if m else 1) * (n + 1)) * _radial_polynomial(n, abs(m), rho) * angular
    return basis
