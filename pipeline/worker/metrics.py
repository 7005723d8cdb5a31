"""The calling of users' metrics. A metric is a function that computes one real number from a finished run."""

import inspect
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from drapsweep.pipeline.study.run import Run
from drapsweep.pipeline.study.settings import UserMetric
from drapsweep.solver.errors import describe_value

# The arguments that a metric can ask for by name. Arrays are copied, because many runs use the same stack.
METRIC_ARGUMENTS: dict[str, Callable[[Run], Any]] = {
    "zernike": lambda run: run.solution.zernike.copy(),
    "true_zernike": lambda run: run.truth.zernike(run.instrument),
    "field": lambda run: run.solution.field.astype(complex),
    "truth": lambda run: run.truth.field.copy(),
    "images": lambda run: run.stack.problem.images.copy(),
    "optics": lambda run: run.instrument.optics,
    "aperture": lambda run: run.instrument.aperture.copy(),
}


def parse_failed_metric(reason: str) -> str | None:
    """Return the name of the metric that a run's failure comes from, or None if the run failed in another way."""
    match = re.match(r"ValueError: the metric (\w+) (raised|returned) ", reason)
    return match[1] if match else None


def evaluate_metric(metric: UserMetric, function: Callable[..., Any], run: Run) -> float:
    """Call a metric's function with the arguments that it names, and return its value for the run.

    Raise ValueError, with the metric's name, unless the function returns one finite real number. `parse_failed_metric`
    depends on the wording of these errors.
    """
    wanted = inspect.signature(function).parameters
    arguments = {name: supply(run) for name, supply in METRIC_ARGUMENTS.items() if name in wanted}
    try:
        result = function(**arguments, **metric.parameters)
    except (Exception, SystemExit) as error:
        raise ValueError(f"the metric {metric.name} raised {type(error).__name__}: {error}") from error
    is_real = not isinstance(result, list | tuple) and np.ndim(result) == 0 and np.asarray(result).dtype.kind in "biuf"
    if not is_real:
        raise ValueError(f"the metric {metric.name} returned {describe_value(result)}, not one real number")
    if not math.isfinite(result):
        raise ValueError(f"the metric {metric.name} returned {result}, not a finite number")
    return float(result)
