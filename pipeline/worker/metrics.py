"""Users' metrics: what a function of a finished run may ask for, and what it must return."""

import inspect
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from drapsweep.pipeline.study.run import Run
from drapsweep.pipeline.study.settings import Metric
from drapsweep.solver.errors import described

# Copies, since a stack serves many runs.
SUPPLIED: dict[str, Callable[[Run], Any]] = {
    "zernike": lambda run: run.solution.zernike.copy(),
    "true_zernike": lambda run: run.truth.zernike(run.instrument),
    "field": lambda run: run.solution.field.astype(complex),
    "truth": lambda run: run.truth.field.copy(),
    "images": lambda run: run.stack.problem.images.copy(),
    "optics": lambda run: run.instrument.optics,
    "aperture": lambda run: run.instrument.aperture.copy(),
}


def failed_metric(reason: str) -> str | None:
    """Return the name of the metric that a run's failure comes from, or None if the run failed in another way."""
    found = re.match(r"ValueError: the metric (\w+) (raised|returned) ", reason)
    return found[1] if found else None


def measure(metric: Metric, function: Callable[..., Any], run: Run) -> float:
    """It raises ValueError, with the metric's name, unless the function returns one finite real number."""
    wanted = inspect.signature(function).parameters
    arguments = {name: supply(run) for name, supply in SUPPLIED.items() if name in wanted}
    try:
        result = function(**arguments, **metric.parameters)
    except (Exception, SystemExit) as error:
        raise ValueError(f"the metric {metric.name} raised {type(error).__name__}: {error}") from error
    is_real = not isinstance(result, list | tuple) and np.ndim(result) == 0 and np.asarray(result).dtype.kind in "biuf"
    if not is_real:
        raise ValueError(f"the metric {metric.name} returned {described(result)}, not one real number")
    if not math.isfinite(result):
        raise ValueError(f"the metric {metric.name} returned {result}, not a finite number")
    return float(result)
