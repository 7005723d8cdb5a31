"""Confidence intervals for the root of a mean of squares, or of differences of squares."""

import math
from typing import NamedTuple

import numpy as np

from drapsweep.pipeline.stats.descriptive import ALPHA
from drapsweep.solver.arrays import RealArray

_RESAMPLES = 2000
MIN_BOOTSTRAP_TRIALS = 6  # Fewer values have too few different resamples.
_MAX_BOOTSTRAP_TRIALS = 2000  # More values have a nearly normal mean.


class RootEstimate(NamedTuple):
    """The signed square root of a mean, with its 95% interval."""

    value: float
    low: float
    high: float

    @property
    def includes_zero(self) -> bool:
        """Whether the interval includes 0."""
        return self.low <= 0 <= self.high


def _t_quantiles(values: RealArray) -> RealArray:
    """Return the t statistic's lower and upper quantiles: on each side, the wider of Student's and a bootstrap's.

    Squares are skewed, so Student's alone would cover too little on one side.
    """
    from scipy.special import stdtrit  # slow to import

    count = len(values)
    student = np.asarray(stdtrit(count - 1, [ALPHA / 2, 1 - ALPHA / 2]))
    if not MIN_BOOTSTRAP_TRIALS <= count <= _MAX_BOOTSTRAP_TRIALS:
        return student
    # The seed is fixed, so that a table is the same each time.
    drawn = values[np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))]
    errors = drawn.std(axis=1, ddof=1) / math.sqrt(count)
    varies = errors > 0
    low, high = np.quantile((drawn.mean(axis=1) - values.mean())[varies] / errors[varies], [ALPHA / 2, 1 - ALPHA / 2])
    return np.array([min(low, student[0]), max(high, student[1])])


def estimate_root_of_mean(squares: RealArray) -> RootEstimate:
    """Return sign(m) · √|m| for the mean m of two or more values, with a bootstrap-t interval."""
    mean = float(squares.mean())
    error = float(squares.std(ddof=1)) / math.sqrt(len(squares))
    high, low = mean - error * _t_quantiles(squares) if error else (mean, mean)
    return RootEstimate(*(math.copysign(math.sqrt(abs(each)), each) for each in (mean, low, high)))
