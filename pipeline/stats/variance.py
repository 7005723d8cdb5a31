"""A functional analysis of variance: the share of a response's variance that each key and pair of keys explains.

A *key* is a setting that a study varies. Each key on a grid has a dimension of the response. *Sampled* keys are drawn
together from intervals. Each draw is a *point*, and the points share one dimension, so a polynomial fit is needed to
tell those keys' effects apart. A *term* is one key, or a pair of keys.
"""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import legvander

from drapsweep.solver.arrays import RealArray

Term = tuple[str, ...]

MIN_TRIALS = 3  # the jackknife leaves one trial out, and a product of different trials needs two more
# The names of the sources of variance that are neither one key nor a pair, as the column `source` has them.
MORE_KEYS_SOURCE = "three or more keys together"
UNFITTED_SOURCE = "more keys together, or finer detail"
STACKS_SOURCE = "the stacks, from trial to trial"
SAMPLED_DIMENSION = "point"  # the name of the dimension along which the sampled keys vary

# The polynomial degrees to try, as (for a key alone, for each key in a pair). The fit takes the first of them that
# leaves at least `_MIN_POINTS_PER_COEFFICIENT` points for each coefficient.
_DEGREES = ((8, 4), (6, 3), (5, 2), (4, 2), (4, 1), (3, 1), (2, 1), (2, 0), (1, 0))
_MIN_POINTS_PER_COEFFICIENT = 3


def _legendre_basis(positions: RealArray, degree: int) -> RealArray:
    """Return polynomials of degree 1 to `degree` that are orthonormal over the points, as points × polynomials.

    The degree is lowered if the points have too few distinct positions, as a key of whole numbers may.
    """
    degree = min(degree, len(np.unique(positions)) - 1)
    return np.linalg.qr(legvander(2 * positions - 1, degree)).Q[:, 1:]


def _design_columns(positions: Mapping[str, RealArray], main_degree: int, pair_degree: int) -> dict[Term, RealArray]:
    """Return the columns of the design matrix for each term."""
    columns: dict[Term, RealArray] = {(key,): _legendre_basis(each, main_degree) for key, each in positions.items()}
    for one, other in itertools.combinations(positions, 2) if pair_degree else ():
        products = (
            _legendre_basis(positions[one], pair_degree)[:, :, None]
            * _legendre_basis(positions[other], pair_degree)[:, None]
        )
        products = products.reshape(len(products), -1)
        columns[one, other] = products - products.mean(axis=0)
    return columns


class LegendreFit:
    """A least-squares fit of Legendre polynomials, which shows the effect of each sampled key on a response.

    `positions` gives, for each key, how far along the key's interval each point lies, from 0 to 1. The object is false
    if there are too few points for any fit.
    """

    def __init__(self, positions: Mapping[str, RealArray]) -> None:
        self.points = len(next(iter(positions.values())))
        self._columns: dict[Term, RealArray] = {}  # stays empty if there are too few points for any fit
        for degrees in _DEGREES:
            columns = _design_columns(positions, *degrees)
            if _MIN_POINTS_PER_COEFFICIENT * sum(each.shape[1] for each in columns.values()) <= self.points:
                self._columns = columns
                break

    def __bool__(self) -> bool:
        return bool(self._columns)

    def split_by_term(self, response: RealArray, axis: int) -> dict[Term, RealArray]:
        """Fit the response, and return the fitted part of each term in the shape of the response.

        The response must have the points along `axis`, and a mean of 0 over them.
        """
        by_point = np.moveaxis(response, axis, 0)
        design = np.hstack(list(self._columns.values()))
        coefficients = np.linalg.lstsq(design, by_point.reshape(self.points, -1))[0]
        ends = np.cumsum([each.shape[1] for each in self._columns.values()])
        return {
            term: np.moveaxis((columns @ term_coefficients).reshape(by_point.shape), 0, axis)
            for (term, columns), term_coefficients in zip(
                self._columns.items(), np.split(coefficients, ends[:-1]), strict=True
            )
        }


def _squared_mean(effects: RealArray) -> RealArray:
    """Return an unbiased estimate of (E x)² for the effects x, averaged over all axes but the last.

    The last axis has the n trials, over which E is the expectation. The estimate is the U-statistic Σ xᵢxⱼ / (n(n − 1))
    over i ≠ j. It multiplies only different trials, so that noise adds nothing to it.

    The result has n + 1 values. The first uses all the trials, and each of the others leaves one out, for the
    jackknife.
    """
    n = effects.shape[-1]
    if n < MIN_TRIALS:  # too few trials: use the plain squared mean, which is biased, and no jackknife
        return np.append(np.mean(effects.mean(axis=-1) ** 2), np.full(n, np.nan))
    effects = effects.reshape(-1, n)
    total = effects.sum(axis=1, keepdims=True)
    squares = np.mean(effects**2, axis=0)
    from_all_trials = (np.mean(total**2) - squares.sum()) / (n * (n - 1))
    leave_one_out = (np.mean((total - effects) ** 2, axis=0) - squares.sum() + squares) / ((n - 1) * (n - 2))
    return np.append(from_all_trials, leave_one_out)


def _effect(response: RealArray, axes: tuple[int, ...]) -> RealArray:
    """Return the main effect of one axis, or the interaction of several, in each trial.

    An interaction is what the axes do together that no subset of them does. With no axes, this is each trial's mean.
    """
    others = tuple(axis for axis in range(response.ndim - 1) if axis not in axes)
    effect: RealArray = response.mean(axis=others, keepdims=True)
    for axis in axes:
        effect = effect - effect.mean(axis=axis, keepdims=True)
    return effect


def _effects_by_term(
    response: RealArray, names: list[str], sampled_fit: LegendreFit | None
) -> Iterator[tuple[Term, RealArray]]:
    """Yield the main effect of each key and the interaction of each pair, each with its term.

    The effect of the dimension `point` is split among the sampled keys by `sampled_fit`.
    """
    for count in (1, 2):
        for axes in itertools.combinations(range(len(names)), count):
            effect = _effect(response, axes)
            term = tuple(names[axis] for axis in axes)
            if not (sampled_fit and SAMPLED_DIMENSION in term):
                yield term, effect
                continue
            others = tuple(name for name in term if name != SAMPLED_DIMENSION)
            for keys, part in sampled_fit.split_by_term(effect, names.index(SAMPLED_DIMENSION)).items():
                if len(keys + others) <= 2:
                    yield keys + others, part


def decompose_variance(response: RealArray, names: list[str], sampled_fit: LegendreFit | None = None) -> pd.DataFrame:
    """Split the variance of a response into the shares of each key, each pair, the other effects and the trials.

    `response` has a dimension for each name, and then one for the trials. The result has a row for each `source` of
    variance, such as "algorithm × polish". The column `keys` is the source's number of keys: 1 or 2, 3 for the other
    effects, and 0 for the trials. `share` is clipped to [0, 1], and `mcse` is its Monte Carlo standard error.

    Standard errors come from the jackknife over the trials. With N sampled points, the estimate of a share s has the
    further variance 4su/N, where u is the share that the polynomials leave unfitted.
    """
    n = response.shape[-1]
    response = response - response.mean()
    squares = np.mean(response.reshape(-1, n) ** 2, axis=0)
    # From here on, each estimate has n + 1 values, as those of `_squared_mean` do.
    mean_square = np.append(squares.mean(), (squares.sum() - squares) / max(n - 1, 1))
    squared_grand_mean = _squared_mean(_effect(response, ()))
    explained_by_keys = _squared_mean(response) - squared_grand_mean
    effects = _effects_by_term(response, names, sampled_fit)
    parts = {(" × ".join(term), len(term)): _squared_mean(effect) for term, effect in effects}
    if sampled_fit or len(names) > 2:
        parts[UNFITTED_SOURCE if sampled_fit else MORE_KEYS_SOURCE, 3] = explained_by_keys - sum(parts.values())
    parts[STACKS_SOURCE, 0] = mean_square - squared_grand_mean - explained_by_keys
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = np.array(list(parts.values())) / (mean_square - squared_grand_mean)
        mcse = shares[:, 1:].std(axis=1) * np.sqrt(n - 1)
    frame = pd.DataFrame(list(parts), columns=["source", "keys"]).assign(share=shares[:, 0].clip(0, 1), mcse=mcse)
    if not sampled_fit:
        return frame
    unfitted = frame["share"][frame["source"] == UNFITTED_SOURCE].item()
    frame["mcse"] = np.sqrt(frame["mcse"].fillna(0) ** 2 + 4 * frame["share"] * unfitted / sampled_fit.points)
    return frame if n > 1 else frame[frame["source"] != STACKS_SOURCE]
