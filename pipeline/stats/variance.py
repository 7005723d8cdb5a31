"""A functional analysis of variance: the share of a response's variance that each key and each pair explains."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import legvander

from drapsweep.solver.arrays import RealArray

Term = tuple[str, ...]  # one key, or a pair

FEWEST_TRIALS = 3
MORE_KEYS = "three or more keys together"
UNFITTED = "more keys together, or finer detail"
STACKS = "the stacks, from trial to trial"
SAMPLED = "point"  # the name of the dimension along which the sampled keys vary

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
    """A least-squares fit of Legendre polynomials, which shows what each sampled key does to a response.

    `places` say how far along each key's interval each point lies, from 0 to 1.
    """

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


def _squared_mean(effects: RealArray) -> RealArray:
    """The mean square of the effects' expectation, from products of different trials, so that noise adds nothing.

    The first value is from all n trials; each of the next n leaves one out.
    """
    n = effects.shape[-1]
    if n < FEWEST_TRIALS:  # then it is of these very stacks
        return np.append(np.mean(effects.mean(axis=-1) ** 2), np.full(n, np.nan))
    effects = effects.reshape(-1, n)
    total = effects.sum(axis=1, keepdims=True)
    squares = np.mean(effects**2, axis=0)
    whole = (np.mean(total**2) - squares.sum()) / (n * (n - 1))
    without = (np.mean((total - effects) ** 2, axis=0) - squares.sum() + squares) / ((n - 1) * (n - 2))
    return np.append(whole, without)


def _effect(response: RealArray, axes: tuple[int, ...]) -> RealArray:
    """In each trial, what those axes do together that fewer of them do not."""
    others = tuple(axis for axis in range(response.ndim - 1) if axis not in axes)
    effect: RealArray = response.mean(axis=others, keepdims=True)
    for axis in axes:
        effect = effect - effect.mean(axis=axis, keepdims=True)
    return effect


def _effects(response: RealArray, names: list[str], sampled: Polynomials | None) -> Iterator[tuple[Term, RealArray]]:
    """Of each key, and of each pair. What the dimension `point` does is split among the `sampled` keys."""
    for count in (1, 2):
        for axes in itertools.combinations(range(len(names)), count):
            effect = _effect(response, axes)
            term = tuple(names[axis] for axis in axes)
            if not (sampled and SAMPLED in term):
                yield term, effect
                continue
            others = tuple(name for name in term if name != SAMPLED)
            for keys, part in sampled.parts(effect, names.index(SAMPLED)).items():
                if len(keys + others) <= 2:
                    yield keys + others, part


def decomposed(response: RealArray, names: list[str], sampled: Polynomials | None = None) -> pd.DataFrame:
    """`response` has a dimension for each name, and then the trials.

    Standard errors are the jackknife's. Over N sampled points, a share s has the variance 4su/N too, where u is the
    share that the polynomials leave unfitted.
    """
    n = response.shape[-1]
    response = response - response.mean()
    squares = np.mean(response.reshape(-1, n) ** 2, axis=0)
    mean_square = np.append(squares.mean(), (squares.sum() - squares) / max(n - 1, 1))
    grand = _squared_mean(_effect(response, ()))
    by_keys = _squared_mean(response) - grand
    effects = _effects(response, names, sampled)
    parts = {(" × ".join(term), len(term)): _squared_mean(effect) for term, effect in effects}
    if sampled or len(names) > 2:
        parts[UNFITTED if sampled else MORE_KEYS, 3] = by_keys - sum(parts.values())
    parts[STACKS, 0] = mean_square - grand - by_keys
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = np.array(list(parts.values())) / (mean_square - grand)
        mcse = shares[:, 1:].std(axis=1) * np.sqrt(n - 1)
    frame = pd.DataFrame(list(parts), columns=["source", "keys"]).assign(share=shares[:, 0].clip(0, 1), mcse=mcse)
    if not sampled:
        return frame
    unfitted = frame["share"][frame["source"] == UNFITTED].item()
    frame["mcse"] = np.sqrt(frame["mcse"].fillna(0) ** 2 + 4 * frame["share"] * unfitted / sampled.points)
    return frame if n > 1 else frame[frame["source"] != STACKS]
