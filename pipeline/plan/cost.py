"""A rough price of runs that have not been timed yet. `python -m benchmarks plan` sets it beside the real one."""

import math
import statistics
import timeit
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.config.cells import Cells
from drapsweep.pipeline.config.sweep import Sweep
from drapsweep.pipeline.schema.settings import Choice, Stored
from drapsweep.pipeline.worker.components import Attachments
from drapsweep.solver.arrays import Array
from drapsweep.solver.model.transforms import is_compiled
from drapsweep.solver.options import Options
from drapsweep.solver.projection.backends import Backend, backend_of
from drapsweep.solver.projection.scheme import Scheme

_TIMED_SIZE = 256
_SMALL_SIZE = 64
_USUAL_PLANES = 5


@dataclass(frozen=True)
class _Cost:
    """In units of NumPy's float64 transform of the stack."""

    arithmetic: float
    overhead: float  # Python's, at `_SMALL_SIZE`; its share shrinks with the number of pixels

    def at(self, size: int) -> float:
        return self.arithmetic + self.overhead * (_SMALL_SIZE / size) ** 2


# An iteration with the kernel, or with two transforms' worth of one under a budget
_COMPILED = {
    Backend.FUSED: _Cost(0.2, 0.3),
    Backend.SUMMED: _Cost(0.38, 1.8),
    Backend.FIELD: _Cost(0.7, 1.8),
    Backend.EXPLICIT: _Cost(1.0, 1.8),
    Backend.OWN: _Cost(1.4, 3),
}
_UNCOMPILED_FUSED = _Cost(1.7, 1)
_UNCOMPILED = _Cost(3.5, 2.6)  # on any other back end
_REFERENCE = _Cost(10, 1)  # and a solver with its own FFTs, of which nothing is known
_OTHER_CONSTRAINT = 2  # times the fused iteration: `none` has more pixels, and `amplitude` a second pass
_REFINEMENT = 220  # in fused iterations
_SCORING = 19
# A stack, which its methods share
_SIMULATION = _Cost(7, 11)
_SPECTRAL_GAP = _Cost(130, 60)
_BOUND = _Cost(15, 25)


@dataclass(frozen=True)
class Price:
    seconds: float  # on one core like this machine's
    guessed: list[str]  # the algorithms whose share is only a guess


def _operations(size: int) -> float:
    return size**2 * math.log2(size)


def _seconds_an_operation() -> float:
    """Into an array that is there already: paging in a new one would take longer than the transform."""
    plane = np.ones((_TIMED_SIZE, _TIMED_SIZE), complex)
    out = plane.copy()

    def transform() -> None:
        np.fft.fft(plane, axis=1, out=out)
        np.fft.fft(out, axis=0, out=out)

    return statistics.median(timeit.repeat(transform, number=1, repeat=21)) / _operations(_TIMED_SIZE)


def _planes(diversity: Choice) -> int:
    lists = [value for value in diversity.parameters.values() if isinstance(value, list)]
    listed = len(lists[0]) if lists else _USUAL_PLANES
    return int(diversity.parameters.get("planes", listed))


def _run_units(options: Options, scheme: Scheme, size: int) -> float:
    backend = backend_of(scheme, options, size)
    fused = _COMPILED[Backend.FUSED] if is_compiled(size) else _UNCOMPILED_FUSED
    if options.backend == "numpy" or (backend is Backend.OWN and not scheme.is_counted):
        iteration = _REFERENCE.at(size)
    elif backend is Backend.FUSED:
        iteration = fused.at(size) * (1 if options.constraint == "support" else _OTHER_CONSTRAINT)
    else:
        iteration = (_COMPILED[backend] if is_compiled(size) else _UNCOMPILED).at(size)
    units = options.steps * iteration + _SCORING * fused.at(size)
    if backend is not Backend.OWN or options.budget is not None:
        units += options.polish * iteration
    if options.refine:
        units += _REFINEMENT * fused.at(size)
    return units


def _stack_units(stored: Stored, size: int) -> float:
    units = _SIMULATION.at(size)
    if stored.spectral_gap:
        units += _SPECTRAL_GAP.at(size)
    if stored.bound:
        units += _BOUND.at(size)
    return units


def schemes_of(sweep: Sweep, attachments: Attachments) -> dict[str, Scheme]:
    """By algorithm."""
    schemes = {}
    for name, choice in sweep.choices["algorithm"].items():
        with attachments.imported(choice) as target:
            schemes[name] = Scheme.of(target, choice.parameters)
    return schemes


def operations(cells: Cells, runs: Array, schemes: dict[str, Scheme]) -> float:
    """The work of so many `runs` in each cell, where a float64 transform of a plane is N² log₂N."""
    sweep = cells.sweep
    sizes = np.array([each.optics.parameters["size"] for each in sweep.conditions])
    planes = np.array([_planes(each.diversity) for each in sweep.conditions])
    stacks = np.zeros(len(sweep.conditions))
    np.maximum.at(stacks, cells.condition, runs)
    total = 0.0
    for size in np.unique(sizes[stacks > 0]).tolist():
        planes_here = planes * (sizes == size)
        by_method = np.array([_run_units(each.options, schemes[each.algorithm.name], size) for each in sweep.methods])
        solving = runs * by_method[cells.method] @ planes_here[cells.condition]
        if sweep.stored.bound_only:
            solving = 0
        simulating = _stack_units(sweep.stored, size) * stacks @ planes_here
        total += float(solving + simulating) * _operations(size)
    return total


def price(cells: Cells, runs: Array, attachments: Attachments) -> Price:
    schemes = schemes_of(cells.sweep, attachments)
    guessed = [name for name, scheme in schemes.items() if scheme.kind == "solver" and not scheme.is_counted]
    return Price(operations(cells, runs, schemes) * _seconds_an_operation(), guessed)
