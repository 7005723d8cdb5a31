"""A rough price of runs that have not been timed yet. `python -m benchmarks plan` sets it beside the real one."""

import math
import timeit
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.config.cells import Cells
from drapsweep.pipeline.schema.settings import Choice, ConditionSpec, MethodSpec
from drapsweep.pipeline.worker.components import Attachments
from drapsweep.solver.arrays import Array, RealArray
from drapsweep.solver.model.transforms import is_compiled
from drapsweep.solver.projection.backends import Backend, backend_of
from drapsweep.solver.projection.scheme import Kind, Scheme

# Prices are in units of NumPy's float64 transform of each plane, which is timed at this size.
_TIMED_SIZE = 256
# An iteration. A whole solver is taken to cost what the reference does, for nothing is known of it.
_ITERATION = {Backend.EXPLICIT: 2.5, Backend.REFERENCE: 4.0, Backend.OWN: 4.0}
_COMPILED = 0.08  # on the fused back end, with the kernel
_UNCOMPILED = 0.5  # and without it
_UNPRUNED = 2  # times those, where the field fills the grid
_REFINEMENT = 220  # in fused iterations
_SCORING = 15
_SIMULATION = 3.0  # of a stack, which its methods share
_OVERHEAD_PIXELS = 64**2  # an iteration's Python costs as much as that many more pixels a plane
_USUAL_PLANES = 5


@dataclass(frozen=True)
class Price:
    seconds: float  # on one core like this machine's
    guessed: list[str]  # the algorithms whose share is only a guess


def _operations(pixels: int) -> float:
    return pixels * math.log2(pixels)


def _unit_seconds() -> float:
    plane = np.ones((_TIMED_SIZE, _TIMED_SIZE), complex)
    return min(timeit.repeat(lambda: np.fft.fft2(plane), number=1, repeat=5)) / _operations(plane.size)


def _planes(diversity: Choice) -> int:
    lists = [value for value in diversity.parameters.values() if isinstance(value, list)]
    listed = len(lists[0]) if lists else _USUAL_PLANES
    return int(diversity.parameters.get("planes", listed))


def _size(condition: ConditionSpec) -> int:
    return int(condition.optics.parameters["size"])


def _run_units(method: MethodSpec, kind: Kind, compiled: bool) -> float:
    options = method.options
    backend = backend_of(kind, options)
    fused = _COMPILED if compiled else _UNCOMPILED
    iteration = _ITERATION.get(backend, fused)
    if backend is Backend.FUSED and options.constraint == "none":
        iteration *= _UNPRUNED
    steps = options.iterations
    if backend is not Backend.OWN:
        steps += options.polish
    units = steps * iteration + _SCORING * fused
    if options.refine:
        units += _REFINEMENT * fused
    return units


def _kind(algorithm: Choice, attachments: Attachments) -> Kind:
    with attachments.imported(algorithm) as target:
        return Scheme.of(target).kind


def price(cells: Cells, runs: Array, attachments: Attachments) -> Price:
    """Of so many `runs` in each cell."""
    sweep = cells.sweep
    kinds = {name: _kind(choice, attachments) for name, choice in sweep.choices["algorithm"].items()}
    by_method = np.array(
        [
            [_run_units(each, kinds[each.algorithm.name], compiled) for compiled in (False, True)]
            for each in sweep.methods
        ]
    )
    compiled = np.array([is_compiled(_size(each)) for each in sweep.conditions], int)
    work: RealArray = np.array(
        [_planes(each.diversity) * _operations(_size(each) ** 2 + _OVERHEAD_PIXELS) for each in sweep.conditions]
    )
    stacks = np.zeros(len(sweep.conditions))
    np.maximum.at(stacks, cells.condition, runs)
    solving = runs * by_method[cells.method, compiled[cells.condition]] @ work[cells.condition]
    simulating = _SIMULATION * stacks @ work
    guessed = [name for name, kind in kinds.items() if kind == "solver"]
    return Price(float(solving + simulating) * _unit_seconds(), guessed)
