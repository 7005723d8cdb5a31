"""The share of a metric's variance that each swept key of a study explains.

This module finds a full grid of runs in the study, and `stats.variance` does the analysis of variance on it. A *factor*
is one dimension of that grid, a *level* is one position along a factor, and a *cell* is one combination of levels.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.display_names import value_name
from drapsweep.pipeline.analysis.sample import Sample, to_outcomes
from drapsweep.pipeline.stats.variance import MIN_TRIALS, SAMPLED_DIMENSION, LegendreFit, decompose_variance
from drapsweep.pipeline.study.cells import NO_CELL, number_groups
from drapsweep.pipeline.study.keys import POINT
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import Point, distinct, hashable
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Array, Mask, RealArray


@dataclass(frozen=True)
class VarianceShares:
    """The result of an analysis of variance of one metric."""

    # A row for each `source` of variance, such as "algorithm × polish". The other columns are the source's number of
    # `keys`, its `share`, that share's Monte Carlo standard error `mcse`, and the name of the `metric`.
    frame: pd.DataFrame
    logarithmic: bool  # whether the variance is that of the metric's logarithm, as it is if every value is positive
    trials: int  # the number of trials that were used
    left_out: list[str]  # the swept values that were dropped to leave a full grid, as "key=value"


def _find_full_grid(present: Mask) -> list[list[int]]:
    """Return the indices to keep along each dimension, so that the grid which they span has no missing cell.

    Each step drops the level with the smallest share of present cells, and any equally empty levels of the same factor.
    If that would be all of the factor's levels, it drops only the last.
    """
    kept = [list(range(size)) for size in present.shape]
    while not (part := present[np.ix_(*kept)]).all():
        filled = [
            np.moveaxis(part, axis, 0).reshape(len(indices), -1).mean(axis=1) for axis, indices in enumerate(kept)
        ]
        axis = min((axis for axis, indices in enumerate(kept) if len(indices) > 1), key=lambda axis: filled[axis].min())
        emptiest = filled[axis] == filled[axis].min()
        if emptiest.all():
            emptiest[:-1] = False
        kept[axis] = np.array(kept[axis])[~emptiest].tolist()
    return kept


def _find_factors(sweep: Sweep) -> tuple[list[list[Point]], Array] | None:
    """Return the levels of each factor, and for each combination of levels its flat index in the dataset.

    Each dimension of the dataset is a factor, except that `point` may hold two. Suppose that two zipped keys take 3
    pairs of values, and each pair runs at 16 values drawn from an interval. The 48 points then become a factor of 3
    levels and a factor of 16. The result is None if the pairs do not all have the same drawn values.
    """
    factors = [list(sweep.points(each.keys)) for each in sweep.dimensions]
    cube_indices = np.arange(sweep.size()).reshape(sweep.shape)
    zipped = [key for key in sweep.zipped if key not in sweep.intervals]
    if not (zipped and sweep.intervals):
        return factors, cube_indices
    projections = [list(sweep.points(names)) for names in (zipped, sweep.intervals)]
    levels = [distinct(points) for points in projections]
    table = np.full([len(each) for each in levels], NO_CELL)
    table[tuple(number_groups(map(hashable, points)) for points in projections)] = np.arange(len(projections[0]))
    if (table == NO_CELL).any():
        return None
    axis = sweep.dimension_names.index(POINT)
    return [*factors[:axis], *levels, *factors[axis + 1 :]], cube_indices.take(table, axis)


def _replace_failures_with_worst(sample: Sample, values: RealArray) -> RealArray:
    """Return the values with each NaN, which is a failed run, replaced by the worst of the other values."""
    outcomes = to_outcomes(sample.variable, values, np.isnan(values), sample.rounding)
    # Outcomes are lower when better, so the largest is the worst. `sign` turns them back into values of the metric.
    return np.asarray(sample.sign * np.minimum(outcomes, outcomes[np.isfinite(outcomes)].max()))


def compute_variance_shares(sample: Sample) -> VarianceShares | None:
    """Return the shares of the metric's variance, or None if the study's runs do not allow the analysis.

    It needs a full grid of at least two cells that have three trials in common, and a metric that varies. One trial
    will do if the study samples its intervals at enough points for a `LegendreFit`: three points for each interval. A
    search by `tune` has no shares, because its points crowd around the best one.
    """
    runs = sample.runs
    sweep = runs.sweep
    if sweep.is_searched or (factor_grid := _find_factors(sweep)) is None:
        return None
    factors, cube_indices = factor_grid
    min_trials = 1 if sweep.sample else MIN_TRIALS
    status, values = (
        runs.read_stored(name).reshape(-1, sweep.trials)[cube_indices] for name in ("status", sample.metric)
    )
    values = np.where(status == Status.DONE, values, np.nan)
    tried = (status == Status.FAILED) | ~np.isnan(values)
    present = tried.sum(axis=-1) >= min_trials
    if present.sum() < 2:
        return None
    kept = _find_full_grid(present)
    trials = np.flatnonzero(tried[np.ix_(*kept)].reshape(-1, tried.shape[-1]).all(axis=0))
    values = values[np.ix_(*kept, trials.tolist())]
    varied = [
        [levels[each] for each in kept_indices]
        for levels, kept_indices in zip(factors, kept, strict=True)
        if len(kept_indices) > 1
    ]
    if not varied or len(trials) < min_trials or np.isnan(values).all():
        return None
    values = _replace_failures_with_worst(sample, values)
    if not np.ptp(values):
        return None
    logarithmic = bool((values > 0).all())
    response = np.log(values) if logarithmic else values
    response = response.reshape(*(size for size in response.shape[:-1] if size > 1), len(trials))
    left_out = [
        " ".join(f"{key}={value_name(value)}" for key, value in level.items())
        for levels, kept_indices in zip(factors, kept, strict=True)
        for index, level in enumerate(levels)
        if index not in kept_indices
    ]
    # The factor whose levels were drawn from the intervals, if any. A polynomial fit splits its effect among its keys.
    drawn = next((levels for levels in varied if levels[0].keys() == sweep.intervals.keys()), [])
    positions = {
        key: span.fractions(np.array([point[key] for point in drawn])) for key, span in sweep.intervals.items()
    }
    sampled_fit = LegendreFit(positions) if drawn else None
    if not sampled_fit and len(trials) < MIN_TRIALS:
        return None
    # Any other factor is named after its keys, as in "noise.snr_db + iterations" for two zipped keys.
    names = [SAMPLED_DIMENSION if sampled_fit and levels is drawn else " + ".join(levels[0]) for levels in varied]
    frame = decompose_variance(response, names, sampled_fit)
    return VarianceShares(frame.assign(metric=sample.metric), logarithmic, len(trials), left_out)
