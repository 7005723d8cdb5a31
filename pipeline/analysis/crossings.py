"""The values of a swept key at which the success rate crosses 50%, with their confidence intervals.

A *curve* is the success rate along that key, with the other swept keys held fixed. Its arrays have an entry for each
value x of the key. A rate is *clear* if an exact binomial test puts it on one side of 50%. A run *succeeds* if its
metric is better than the threshold.

`sequential` says that a stopping rule chose the numbers of trials from the results. The tests then use a stricter
level, which holds wherever the rule stops.
"""

import itertools
import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.stats.paired import sign_test
from drapsweep.pipeline.study.keys import dimension_name
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import is_number
from drapsweep.solver.arrays import Array, Mask, RealArray

_HALF = 0.5


class Crossing(NamedTuple):
    """One point at which a curve crosses 50%, or a note that the curve stays on one side."""

    direction: str  # "rises" or "falls" as the key grows, or else "stays above 50%" or "stays below 50%"
    # The key's value at the crossing. For a curve that stays on one side, it is −∞ or +∞ for the end of the sweep
    # beyond which the curve would cross, or NaN if that end is unknown.
    crossing: float
    # The two ends of the confidence interval. An end is infinite if no swept value on that side has a clear rate.
    crossing_low: float
    crossing_high: float

    @property
    def has_a_clear_side(self) -> bool:
        """Whether at least one end of the interval is finite."""
        return math.isfinite(self.crossing_low) or math.isfinite(self.crossing_high)


def numeric_axes(sweep: Sweep) -> list[str]:
    """Return the swept keys that have several values, all of them numbers.

    Seeds are left out, because their values form no scale.
    """
    scales = [key for key in sweep.axes if not key.endswith("seed")]
    return [key for key in scales if len(sweep.values(key)) > 1 and all(map(is_number, sweep.values(key)))]


def _interpolate_crossing(x: RealArray, rate: RealArray, tried: Array) -> float:
    """Return the x at which a rising rate passes ½, by linear interpolation of its isotonic regression.

    If the fit is exactly ½ over a stretch of x, return the middle of that stretch.
    """
    from scipy.optimize import isotonic_regression  # slow to import

    fitted = isotonic_regression(rate, weights=tried).x
    at_half = np.isclose(fitted, _HALF)
    if at_half.any():
        return float(x[at_half][[0, -1]].mean())
    above = np.clip(np.searchsorted(fitted, _HALF), 1, len(x) - 1)
    return float(np.interp(_HALF, fitted[above - 1 : above + 1], x[above - 1 : above + 1]))


def _is_clear(successes: Array, tried: Array, sequential: bool) -> Mask:
    """Return whether a two-sided exact binomial test puts each success rate on one side of ½."""
    failures = tried - successes
    p = np.minimum(sign_test(successes, failures), sign_test(failures, successes))
    return np.asarray(p <= descriptive.nominal_alpha(tried, sequential) / 2)


def find_crossings(x: RealArray, successes: Array, tried: Array, sequential: bool = False) -> Iterator[Crossing]:
    """Yield each crossing of one curve, in order of x.

    A crossing's interval runs between the nearest values of x whose rates are clear and on opposite sides of ½. It
    assumes no shape between them, so it is never narrower than the sweep's step.
    """
    rate = successes / tried
    clear = _is_clear(successes, tried, sequential)
    # Look for one crossing between each two neighbouring clear rates. The curve's two ends count even if not clear.
    anchors = np.unique([0, *np.flatnonzero(clear), len(x) - 1])
    for first, last in itertools.pairwise(anchors):
        rises = rate[last] >= _HALF
        if rises == (rate[first] >= _HALF):
            continue
        span = slice(first, last + 1)
        estimate = _interpolate_crossing(x[span], rate[span] if rises else 1 - rate[span], tried[span])
        low = x[first] if clear[first] else -math.inf
        high = x[last] if clear[last] else math.inf
        yield Crossing("rises" if rises else "falls", estimate, low, high)


def _crossing_beyond_sweep(curve: pd.DataFrame, directions: set[str], sequential: bool) -> Crossing:
    """Return the `Crossing` for a curve that stays on one side of ½, with the end beyond which it would cross.

    `directions` are those of the other curves' crossings. If they all agree, this curve is taken to go the same way.
    Otherwise its direction is known only if its median loss differs clearly between the two ends of the sweep. The
    loss is the metric, signed so that lower is better, and the columns `low` and `high` bound its median. The success
    rate falls where the loss rises.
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
    # A curve that is above ½ and falls, or below ½ and rises, would cross beyond the largest x.
    if is_above == ("falls" in directions):
        return Crossing(stays, math.inf, clear.max(initial=-math.inf), math.inf)
    return Crossing(stays, -math.inf, -math.inf, clear.min(initial=math.inf))


def crossing_table(sample: Sample, key: str, threshold: float, chosen_parameters: Collection[str] = ()) -> pd.DataFrame:
    """Return a row for each crossing along `key`, and a row for each curve that has no crossing.

    The columns `first` and `last` give the range of `key` that the curve covers. `chosen_parameters` have been set to
    their best values in each condition, so they are allowed to change along a curve. A curve is left out if it has
    only one value of `key`, or if `zip` makes it repeat a value.
    """
    sweep = sample.runs.sweep
    sequential = sample.runs.has_stopping_rule
    moving = [*sample.runs.with_zipped_axes([key, *chosen_parameters]), key]
    others = [dimension_name(axis) for axis in sweep.method_axes + sweep.condition_axes if axis not in moving]
    low, high = descriptive.median_interval(sample.outcomes, sequential)
    cells = sample.to_frame(
        {"successes": sample.successes(threshold), "tried": sample.trial_counts, "low": low, "high": high}
    )
    cells = cells.assign(x=cells[dimension_name(key)].astype(float), all=0).sort_values("x", kind="stable")
    cells = cells[np.isfinite(cells["x"]) & (cells["tried"] > 0)]
    # The constant column "all" is there because groupby needs at least one key.
    groups = cells.groupby(["all", *others], dropna=False, sort=False)
    curves = [curve for _, curve in groups if len(curve) > 1 and curve["x"].is_unique]
    crossings_by_curve = [
        list(
            find_crossings(curve["x"].to_numpy(), curve["successes"].to_numpy(), curve["tried"].to_numpy(), sequential)
        )
        for curve in curves
    ]
    directions = {each.direction for crossings in crossings_by_curve for each in crossings if each.has_a_clear_side}
    rows = []
    for curve, crossings in zip(curves, crossings_by_curve, strict=True):
        label = {name: curve[name].iloc[0] for name in others} | {"first": curve["x"].min(), "last": curve["x"].max()}
        rows += [
            label | each._asdict() for each in crossings or [_crossing_beyond_sweep(curve, directions, sequential)]
        ]
    table = pd.DataFrame(rows, columns=[*others, *Crossing._fields, "first", "last"])
    return table.assign(key=key, metric=sample.metric, threshold=threshold)
