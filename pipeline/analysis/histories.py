"""Measures of each run's history of errors: how soon it passed a threshold, how steady it was, and its rate.

Each measure is an array of methods × conditions × trials. The *polish* is the closing steps of alternating projection,
which follow the algorithm's own iterations. Index k of a history holds the error after k iterations, so index 0 is
the start.

Every measure is NaN for a run with more iterations than its history has room for. Such a history was thinned, so its
indices are not iterations.
"""

from collections.abc import Callable

import numpy as np

from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import loss_sign
from drapsweep.pipeline.stats import descriptive
from drapsweep.solver.arrays import Array, RealArray

STEADY_ITERATIONS = 20  # the number of iterations over which `stability` is measured
_PARTS_OF_A_DESCENT = 5  # `observed_rate` uses the last of this many equal parts of the descent


def _measure_each_run(runs: Runs, metric: str, measure: Callable[[RealArray, Array], RealArray]) -> RealArray:
    """Apply `measure` to every run's history of the metric, one chunk of the store at a time.

    `measure` is given the histories, and the number of iterations that each run took before the polish.
    """
    results = np.empty(runs.stored_shape)
    for region, (history, used) in runs.read_chunks(f"{metric}_history", "iterations_used"):
        last = np.minimum(np.nan_to_num(used), history.shape[-1] - 1)
        results[region] = measure(history, last.astype(int)[..., None])
    history_length = runs.map_methods(lambda method: method.history_length)
    return np.where(runs.read_arranged("iterations_used") >= history_length[..., None], np.nan, runs.arrange(results))


def iterations_to_threshold(runs: Runs, metric: str, threshold: float) -> RealArray:
    """Return the first recorded iteration at which the metric is better than the threshold.

    The steps of the polish count too. It is +∞ if there is no such iteration, and NaN for a run without a history.
    """
    sign = loss_sign(runs.sweep.variables[metric])

    def first_under(history: RealArray, used: Array) -> RealArray:
        under = sign * history < sign * threshold
        otherwise = np.where(np.isnan(history).all(axis=-1), np.nan, np.inf)
        return np.where(under.any(axis=-1), under.argmax(axis=-1), otherwise)

    return _measure_each_run(runs, metric, first_under)


def stability(runs: Runs) -> RealArray:
    """Return the standard deviation of the field error over the last 20 iterations before the polish.

    The phase error is not used, because it is recorded only every few iterations, which would hide an oscillation.
    """

    def fluctuation(history: RealArray, used: Array) -> RealArray:
        iterations = used - np.arange(STEADY_ITERATIONS)
        errors = np.take_along_axis(history, np.maximum(iterations, 0), axis=-1)
        return descriptive.standard_deviation(np.where(iterations > 0, errors, np.nan))  # the start does not count

    return _measure_each_run(runs, "field_error", fluctuation)


def observed_rate(runs: Runs) -> RealArray:
    """Return the factor by which the field error changes in one iteration, as a geometric mean.

    The mean is over the last fifth of the descent, which ends at the polish or where the error reaches rounding level.
    It is NaN for a descent of under ten iterations.
    """

    def factor(history: RealArray, used: Array) -> RealArray:
        descending = np.logical_and.accumulate(history > runs.rounding("field_error"), axis=-1)
        last = np.clip(descending.sum(axis=-1, keepdims=True) - 1, 0, used)
        span = last // _PARTS_OF_A_DESCENT
        first, final = (np.take_along_axis(history, index, axis=-1).astype(float) for index in (last - span, last))
        rate = descriptive.ratio(final, first) ** descriptive.ratio(np.ones(1), span)
        return np.where(span > 1, rate, np.nan)[..., 0]

    return _measure_each_run(runs, "field_error", factor)
