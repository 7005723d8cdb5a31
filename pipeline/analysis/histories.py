"""What a run's history says: how soon it got there, how steady it was, and how fast it converged."""

from collections.abc import Callable

import numpy as np

from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import sign_of
from drapsweep.pipeline.stats import descriptive
from drapsweep.solver.arrays import Array, RealArray

STEADY_ITERATIONS = 20
_PARTS_OF_A_DESCENT = 5


def _for_each_run(runs: Runs, metric: str, measure: Callable[[RealArray, Array], RealArray]) -> RealArray:
    """`measure` is given histories and the iterations that each took before the polish.

    It is NaN for a run with more iterations than its history has room for, whose entries are no longer iterations.
    """
    found = np.empty(runs.stored_shape)
    for region, (history, used) in runs.chunks(f"{metric}_history", "iterations_used"):
        last = np.minimum(np.nan_to_num(used), history.shape[-1] - 1)
        found[region] = measure(history, last.astype(int)[..., None])
    room = runs.of_each_method(lambda method: method.options.history_length)
    return np.where(runs.array("iterations_used") >= room[..., None], np.nan, runs.arranged(found))


def iterations_to(runs: Runs, metric: str, threshold: float) -> RealArray:
    """The first recorded iteration with the metric past the threshold; infinite if there is none."""
    sign = sign_of(runs.sweep.variables[metric])

    def first_under(history: RealArray, used: Array) -> RealArray:
        under = sign * history < sign * threshold
        otherwise = np.where(np.isnan(history).all(axis=-1), np.nan, np.inf)
        return np.where(under.any(axis=-1), under.argmax(axis=-1), otherwise)

    return _for_each_run(runs, metric, first_under)


def stability(runs: Runs) -> RealArray:
    """The standard deviation of the field error over the last 20 iterations before the polish.

    The phase error is recorded only at a stride, which would hide an oscillation.
    """

    def fluctuation(history: RealArray, used: Array) -> RealArray:
        last = used - np.arange(STEADY_ITERATIONS)
        errors = np.take_along_axis(history, np.maximum(last, 0), axis=-1)
        return descriptive.deviation(np.where(last > 0, errors, np.nan))

    return _for_each_run(runs, "field_error", fluctuation)


def observed_rate(runs: Runs) -> RealArray:
    """The field error's mean factor an iteration, over the last fifth of its descent towards the rounding floor."""

    def factor(history: RealArray, used: Array) -> RealArray:
        descending = np.logical_and.accumulate(history > runs.rounding, axis=-1)
        last = np.clip(descending.sum(axis=-1, keepdims=True) - 1, 0, used)
        span = last // _PARTS_OF_A_DESCENT
        first, final = (np.take_along_axis(history, place, axis=-1).astype(float) for place in (last - span, last))
        rate = descriptive.ratio(final, first) ** descriptive.ratio(np.ones(1), span)
        return np.where(span > 1, rate, np.nan)[..., 0]

    return _for_each_run(runs, "field_error", factor)
