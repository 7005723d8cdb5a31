"""A rough price of runs that have not been timed yet."""

import math
import timeit

import numpy as np

from drapsweep.pipeline.config.sweep import Sweep
from drapsweep.pipeline.worker.components import Settings
from drapsweep.solver.arrays import RealArray

# One iteration on one plane, in units of NumPy's float64 transform of that plane.
_FUSED, _PRUNED, _EXPLICIT, _REFERENCE = 0.08, 0.5, 2.5, 4.0
_REFINEMENT, _SCORING = 220, 15  # in fused iterations


def _planes(diversity: Settings) -> int:
    lists = [value for value in diversity.values() if isinstance(value, list)]
    return int(diversity.get("planes", len(lists[0]) if lists else 5))


def _iterations(method: Settings, compiled: bool) -> float:
    fast = _FUSED if compiled else _PRUNED
    explicit = method["constraint"] == "lifted" or method["epsilon"] or method["algorithm"]["name"] == "cyclic"
    each = _REFERENCE if method["backend"] == "numpy" else _EXPLICIT if explicit else fast
    return float((method["iterations"] + method["polish"]) * each + (_SCORING + _REFINEMENT * method["refine"]) * fast)


def seconds_per_run(sweep: Sweep) -> RealArray:
    """Methods × conditions, on one core of this machine."""
    plane = np.ones((256, 256), complex)
    unit = min(timeit.repeat(lambda: np.fft.fft2(plane), number=1, repeat=5)) / (256**2 * 8)
    sizes = [cell.settings["optics"]["size"] for cell in sweep.conditions]
    work = [
        unit * size**2 * math.log2(size) * _planes(cell.settings["diversity"])
        for size, cell in zip(sizes, sweep.conditions, strict=True)
    ]
    costs = np.array([[_iterations(cell.settings, compiled) for compiled in (False, True)] for cell in sweep.methods])
    return np.asarray(costs[:, [int(size.bit_count() == 1) for size in sizes]] * work)
