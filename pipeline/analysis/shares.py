"""How much of a metric's variation each swept key of a study explains."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.names import value_name
from drapsweep.pipeline.analysis.sample import Sample, outcomes_of
from drapsweep.pipeline.stats.variance import FEWEST_TRIALS, SAMPLED, Polynomials, decomposed
from drapsweep.pipeline.study.cells import NOWHERE, number_groups
from drapsweep.pipeline.study.keys import POINT
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import Point, distinct, hashable
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Array, Mask, RealArray


@dataclass(frozen=True)
class Shares:
    frame: pd.DataFrame  # a row for each `source`, with its number of `keys`, its `share` and that share's `mcse`
    logarithmic: bool
    trials: int
    left_out: list[str]  # the axes' values that were given up for a full grid


def _full_grid(present: Mask) -> list[list[int]]:
    """The places to keep along each dimension, so that no cell is missing. The emptiest place goes first."""
    kept = [list(range(size)) for size in present.shape]
    while not (part := present[np.ix_(*kept)]).all():
        filled = [np.moveaxis(part, axis, 0).reshape(len(places), -1).mean(axis=1) for axis, places in enumerate(kept)]
        axis = min((axis for axis, places in enumerate(kept) if len(places) > 1), key=lambda axis: filled[axis].min())
        emptiest = filled[axis] == filled[axis].min()
        if emptiest.all():
            emptiest[:-1] = False
        kept[axis] = np.array(kept[axis])[~emptiest].tolist()
    return kept


def _factors(sweep: Sweep) -> tuple[list[list[Point]], Array] | None:
    """Return the levels of each factor, and the dataset's place at each combination of levels.

    The factors are the dimensions. But keys that are zipped beside intervals are a factor apart from those, and the
    result is None unless each of their combinations has the same points of the intervals.
    """
    factors = [list(sweep.points(each.keys)) for each in sweep.dimensions]
    places = np.arange(sweep.size()).reshape(sweep.shape)
    zipped = [key for key in sweep.zipped if key not in sweep.intervals]
    if not (zipped and sweep.intervals):
        return factors, places
    projections = [list(sweep.points(names)) for names in (zipped, sweep.intervals)]
    levels = [distinct(points) for points in projections]
    table = np.full([len(each) for each in levels], NOWHERE)
    table[tuple(number_groups(map(hashable, points)) for points in projections)] = np.arange(len(projections[0]))
    if (table == NOWHERE).any():
        return None
    axis = sweep.dimension_names.index(POINT)
    return [*factors[:axis], *levels, *factors[axis + 1 :]], places.take(table, axis)


def _with_failures_as_the_worst(sample: Sample, values: RealArray) -> RealArray:
    """Each NaN becomes the worst of the other values."""
    outcomes = outcomes_of(sample.variable, values, np.isnan(values), sample.runs.rounding)
    return np.asarray(sample.sign * np.minimum(outcomes, outcomes[np.isfinite(outcomes)].max()))


def shares_of(sample: Sample) -> Shares | None:
    """None unless a full grid of at least two cells has three trials in common, and the metric varies.

    A sample of enough points needs one trial. A search has none, since its points crowd around the best.
    """
    runs = sample.runs
    sweep = runs.sweep
    if sweep.is_searched or (found := _factors(sweep)) is None:
        return None
    factors, places = found
    fewest = 1 if sweep.sample else FEWEST_TRIALS
    status, values = (runs.stored(name).reshape(-1, sweep.trials)[places] for name in ("status", sample.metric))
    values = np.where(status == Status.DONE, values, np.nan)
    tried = (status == Status.FAILED) | ~np.isnan(values)
    present = tried.sum(axis=-1) >= fewest
    if present.sum() < 2:
        return None
    kept = _full_grid(present)
    trials = np.flatnonzero(tried[np.ix_(*kept)].reshape(-1, tried.shape[-1]).all(axis=0))
    values = values[np.ix_(*kept, trials.tolist())]
    varied = [[levels[each] for each in own] for levels, own in zip(factors, kept, strict=True) if len(own) > 1]
    if not varied or len(trials) < fewest or np.isnan(values).all():
        return None
    values = _with_failures_as_the_worst(sample, values)
    if not np.ptp(values):
        return None
    logarithmic = bool((values > 0).all())
    response = np.log(values) if logarithmic else values
    response = response.reshape(*(size for size in response.shape[:-1] if size > 1), len(trials))
    left_out = [
        " ".join(f"{key}={value_name(value)}" for key, value in level.items())
        for levels, own in zip(factors, kept, strict=True)
        for index, level in enumerate(levels)
        if index not in own
    ]
    drawn = next((levels for levels in varied if levels[0].keys() == sweep.intervals.keys()), [])
    shares = {key: span.shares(np.array([point[key] for point in drawn])) for key, span in sweep.intervals.items()}
    sampled = Polynomials(shares) if drawn else None
    if not sampled and len(trials) < FEWEST_TRIALS:
        return None
    names = [SAMPLED if sampled and levels is drawn else " + ".join(levels[0]) for levels in varied]
    frame = decomposed(response, names, sampled)
    return Shares(frame.assign(metric=sample.metric), logarithmic, len(trials), left_out)
