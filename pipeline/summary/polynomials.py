"""What each sampled key does to a response, by a least-squares fit of Legendre polynomials over the points."""

import itertools
from collections.abc import Mapping

import numpy as np
from numpy.polynomial.legendre import legvander

from drapsweep.solver.arrays import RealArray

Term = tuple[str, ...]  # one key, or a pair

# The degrees of a key alone and in a pair. The first that leaves so many points for each coefficient is taken.
_DEGREES = ((8, 4), (6, 3), (5, 2), (4, 2), (4, 1), (3, 1), (2, 1), (2, 0), (1, 0))
_POINTS_A_COEFFICIENT = 3


def _basis(places: RealArray, degree: int) -> RealArray:
    """Points × polynomials, orthonormal over the points and without the constant. Whole numbers may allow fewer."""
    degree = min(degree, len(np.unique(places)) - 1)
    return np.linalg.qr(legvander(2 * places - 1, degree)).Q[:, 1:]


def _columns(places: Mapping[str, RealArray], alone: int, in_a_pair: int) -> dict[Term, RealArray]:
    columns: dict[Term, RealArray] = {(key,): _basis(each, alone) for key, each in places.items()}
    for one, other in itertools.combinations(places, 2) if in_a_pair else ():
        products = _basis(places[one], in_a_pair)[:, :, None] * _basis(places[other], in_a_pair)[:, None]
        products = products.reshape(len(products), -1)
        columns[one, other] = products - products.mean(axis=0)
    return columns


class Polynomials:
    """`places` say how far along each key's interval each point lies, from 0 to 1."""

    def __init__(self, places: Mapping[str, RealArray]) -> None:
        self.points = len(next(iter(places.values())))
        self._columns: dict[Term, RealArray] = {}  # and none, if the points are too few for any
        for degrees in _DEGREES:
            columns = _columns(places, *degrees)
            if _POINTS_A_COEFFICIENT * sum(each.shape[1] for each in columns.values()) <= self.points:
                self._columns = columns
                break

    def __bool__(self) -> bool:
        return bool(self._columns)

    def parts(self, response: RealArray, axis: int) -> dict[Term, RealArray]:
        """Each term's part of a response that has the points along that axis, and a mean of 0 over them."""
        by_point = np.moveaxis(response, axis, 0)
        design = np.hstack(list(self._columns.values()))
        coefficients = np.linalg.lstsq(design, by_point.reshape(self.points, -1))[0]
        ends = np.cumsum([each.shape[1] for each in self._columns.values()])
        return {
            term: np.moveaxis((columns @ own).reshape(by_point.shape), 0, axis)
            for (term, columns), own in zip(self._columns.items(), np.split(coefficients, ends[:-1]), strict=True)
        }
