"""Where the success rate crosses 50% along a swept key."""

import itertools
import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.stats.paired import sign_test
from drapsweep.pipeline.study.keys import dimension
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import is_number
from drapsweep.solver.arrays import Array, Mask, RealArray

_HALF = 0.5


class Crossing(NamedTuple):
    direction: str  # "rises" or "falls", as the key grows; or "stays above 50%" or "stays below 50%"
    # A curve that stays on one side has ±∞ here, for the side on which it would cross, or NaN if that is unknown.
    crossing: float
    crossing_low: float  # infinite where no swept value is clearly on that side
    crossing_high: float

    @property
    def has_a_clear_side(self) -> bool:
        return math.isfinite(self.crossing_low) or math.isfinite(self.crossing_high)


def numeric_axes(sweep: Sweep) -> list[str]:
    """Those that are a scale. Seeds are only names."""
    scales = [key for key in sweep.axes if not key.endswith("seed")]
    return [key for key in scales if len(sweep.values(key)) > 1 and all(map(is_number, sweep.values(key)))]


def _interpolated(x: RealArray, rate: RealArray, tried: Array) -> float:
    """Where the monotone fit to a rising rate passes a half; the middle, if it stays there a while."""
    from scipy.optimize import isotonic_regression  # slow to import

    fitted = isotonic_regression(rate, weights=tried).x
    level = np.isclose(fitted, _HALF)
    if level.any():
        return float(x[level][[0, -1]].mean())
    above = np.clip(np.searchsorted(fitted, _HALF), 1, len(x) - 1)
    return float(np.interp(_HALF, fitted[above - 1 : above + 1], x[above - 1 : above + 1]))


def _is_clear(successes: Array, tried: Array, sequential: bool) -> Mask:
    """Return whether an exact binomial test puts each rate on one side of a half."""
    failures = tried - successes
    p = np.minimum(sign_test(successes, failures), sign_test(failures, successes))
    return np.asarray(p <= descriptive.nominal_alpha(tried, sequential) / 2)


def crossings_of(x: RealArray, successes: Array, tried: Array, sequential: bool = False) -> Iterator[Crossing]:
    """Of one curve, in order of x.

    An interval runs between the nearest values whose rates an exact binomial test puts on opposite sides of a half.
    It assumes no shape between them, so it is never narrower than the sweep's step.
    """
    rate = successes / tried
    clear = _is_clear(successes, tried, sequential)
    anchors = np.unique([0, *np.flatnonzero(clear), len(x) - 1])
    for first, last in itertools.pairwise(anchors):
        rises = rate[last] >= _HALF
        if rises == (rate[first] >= _HALF):
            continue
        span = slice(first, last + 1)
        estimate = _interpolated(x[span], rate[span] if rises else 1 - rate[span], tried[span])
        low = x[first] if clear[first] else -math.inf
        high = x[last] if clear[last] else math.inf
        yield Crossing("rises" if rises else "falls", estimate, low, high)


def _beyond_the_sweep(curve: pd.DataFrame, directions: set[str], sequential: bool) -> Crossing:
    """Return the side on which a curve would cross, if it stays above a half or below.

    It is taken to go the way that the other curves cross. Failing that, the intervals of its median loss at the two
    ends of the sweep must not overlap.
    """
    x, successes, tried, low, high = (curve[name].to_numpy() for name in ("x", "successes", "tried", "low", "high"))
    is_above = 2 * successes[0] >= tried[0]
    stays = "stays above 50%" if is_above else "stays below 50%"
    if len(directions) != 1:
        trends = {"falls": low[-1] > high[0], "rises": low[0] > high[-1]}
        directions = {name for name, holds in trends.items() if holds}
    if len(directions) != 1:
        return Crossing(stays, math.nan, -math.inf, math.inf)
    clear = x[_is_clear(successes, tried, sequential)].astype(float)
    if is_above == ("falls" in directions):
        return Crossing(stays, math.inf, clear.max(initial=-math.inf), math.inf)
    return Crossing(stays, -math.inf, -math.inf, clear.min(initial=math.inf))


def crossing_table(sample: Sample, key: str, threshold: float, chosen: Collection[str] = ()) -> pd.DataFrame:
    """Return a row for each crossing, and one for each curve that has none between its `first` and `last` values.

    `chosen` are the parameters that the sample has at their best along the curve.
    """
    sweep = sample.runs.sweep
    sequential = sample.runs.is_stopped
    moving = [*sample.runs.moving_with([key, *chosen]), key]
    others = [dimension(axis) for axis in sweep.method_axes + sweep.condition_axes if axis not in moving]
    low, high = descriptive.median_interval(sample.outcomes, sequential)
    cells = sample.frame({"successes": sample.successes(threshold), "tried": sample.tried, "low": low, "high": high})
    cells = cells.assign(x=cells[dimension(key)].astype(float), all=0).sort_values("x", kind="stable")
    cells = cells[np.isfinite(cells["x"]) & (cells["tried"] > 0)]
    # pandas needs one key at least. A zipped value that comes at several points makes no one curve.
    groups = cells.groupby(["all", *others], dropna=False, sort=False)
    curves = [curve for _, curve in groups if len(curve) > 1 and curve["x"].is_unique]
    found = [
        list(crossings_of(curve["x"].to_numpy(), curve["successes"].to_numpy(), curve["tried"].to_numpy(), sequential))
        for curve in curves
    ]
    directions = {each.direction for crossings in found for each in crossings if each.has_a_clear_side}
    rows = []
    for curve, crossings in zip(curves, found, strict=True):
        label = {name: curve[name].iloc[0] for name in others} | {"first": curve["x"].min(), "last": curve["x"].max()}
        rows += [label | each._asdict() for each in crossings or [_beyond_the_sweep(curve, directions, sequential)]]
    table = pd.DataFrame(rows, columns=[*others, *Crossing._fields, "first", "last"])
    return table.assign(key=key, metric=sample.metric, threshold=threshold)
