"""How much of a metric's variation each swept key of a study explains."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.names import value_name
from drapsweep.pipeline.analysis.sample import Sample, outcomes_of
from drapsweep.pipeline.stats.variance import FEWEST_TRIALS, Polynomials, decomposed
from drapsweep.pipeline.study.keys import POINT
from drapsweep.pipeline.study.sweep import Dimension, Sweep
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Mask, RealArray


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


def _place_name(sweep: Sweep, dimension: Dimension, place: int) -> str:
    return " ".join(f"{key}={value_name(sweep.axes[key][place])}" for key in dimension.keys)


def _polynomials(sweep: Sweep, kept: list[list[int]]) -> Polynomials | None:
    """None unless the sweep is sampled."""
    if not sweep.is_sampled:
        return None
    points = kept[sweep.dimension_names.index(POINT)]
    return Polynomials({key: span.shares(np.array(sweep.axes[key])[points]) for key, span in sweep.intervals.items()})


def _with_failures_as_the_worst(sample: Sample, values: RealArray) -> RealArray:
    """Each NaN becomes the worst of the other values."""
    outcomes = outcomes_of(sample.variable, values, np.isnan(values), sample.runs.rounding)
    return np.asarray(sample.sign * np.minimum(outcomes, outcomes[np.isfinite(outcomes)].max()))


def shares_of(sample: Sample) -> Shares | None:
    """None unless a full grid of at least two cells has three trials in common, and the metric varies.

    A sample of enough points needs one trial. A search has none, since its points crowd around the best.
    """
    runs = sample.runs
    if runs.sweep.is_searched:
        return None
    fewest = 1 if runs.sweep.is_sampled else FEWEST_TRIALS
    dimensions = runs.sweep.dimensions
    status = runs.stored("status")
    values = np.where(status == Status.DONE, runs.stored(sample.metric), np.nan)
    tried = (status == Status.FAILED) | ~np.isnan(values)
    present = tried.sum(axis=-1) >= fewest
    if present.sum() < 2:
        return None
    kept = _full_grid(present)
    trials = np.flatnonzero(tried[np.ix_(*kept)].reshape(-1, tried.shape[-1]).all(axis=0))
    values = values[np.ix_(*kept, trials.tolist())]
    varied = [each for each, places in zip(dimensions, kept, strict=True) if len(places) > 1]
    if not varied or len(trials) < fewest or np.isnan(values).all():
        return None
    values = _with_failures_as_the_worst(sample, values)
    if not np.ptp(values):
        return None
    logarithmic = bool((values > 0).all())
    response = np.log(values) if logarithmic else values
    response = response.reshape(*(size for size in response.shape[:-1] if size > 1), len(trials))
    left_out = [
        _place_name(runs.sweep, each, place)
        for each, places in zip(dimensions, kept, strict=True)
        for place in sorted(set(range(each.size)) - set(places))
    ]
    sampled = _polynomials(runs.sweep, kept)
    if not sampled and len(trials) < FEWEST_TRIALS:
        return None
    names = [POINT if sampled and each.name == POINT else " + ".join(each.keys) for each in varied]
    frame = decomposed(response, names, sampled)
    return Shares(frame.assign(metric=sample.metric), logarithmic, len(trials), left_out)
