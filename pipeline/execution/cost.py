"""A rough price of runs that have not been timed yet. `python -m benchmarks plan` sets it beside the real one."""

import math
import statistics
import timeit
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drapsweep.pipeline.study.cells import CellTable
from drapsweep.pipeline.study.settings import ConditionSpec, MethodSpec, Stored
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.worker.components import Attachments
from drapsweep.solver.arrays import Array
from drapsweep.solver.kernel.radices import is_compiled
from drapsweep.solver.model.imaging import Imaging
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.options import Options
from drapsweep.solver.projection.backends import Backend, backend_of
from drapsweep.solver.projection.scheme import Scheme

_TIMED_SIZE = 256
_TIMINGS = 21
_SMALL_SIZE = 64


@dataclass(frozen=True)
class _Cost:
    """In units of NumPy's float64 transform of the stack."""

    arithmetic: float
    overhead: float  # Python's, at `_SMALL_SIZE`; its share shrinks with the number of pixels

    def at(self, size: int) -> float:
        return self.arithmetic + self.overhead * (_SMALL_SIZE / size) ** 2


# An iteration with the kernel, or with two transforms' worth of one under a budget
_COMPILED = {
    Backend.FUSED: _Cost(0.18, 0.25),
    Backend.SUMMED: _Cost(0.36, 1.6),
    Backend.FIELD: _Cost(0.6, 1.6),
    Backend.EXPLICIT: _Cost(1.0, 1.8),
    Backend.OWN: _Cost(1.4, 3),
}
_UNCOMPILED_FUSED = _Cost(1.7, 1)
_UNCOMPILED = _Cost(3.5, 2.6)  # on any other back end
_REFERENCE = _Cost(10, 1)  # and a solver with its own FFTs, of which nothing is known
_OTHER_CONSTRAINT = 2  # times the fused iteration: `none` has more pixels, and `amplitude` a second pass
_REFINEMENT = 160  # in fused iterations
_AUTO = 3  # times that: 1.3 if 37 terms will do, and 6 if they will not
_SCORING = 19
# A stack, which its methods share
_SIMULATION = _Cost(7, 11)
_SPECTRAL_GAP = _Cost(130, 60)
_BOUND = _Cost(15, 25)
# One field through a camera, in float32: its matrix transforms grow as N³
_FIELD = _Cost(2.3, 1.5)
_FIELDS_TO_SIMULATE = 2.3  # in float64
_FIELDS_OF_A_BOUND = 50
_FIELDS_TO_REFINE = 200
_USUAL_BLUR = 25  # pixels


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

    return statistics.median(timeit.repeat(transform, number=1, repeat=_TIMINGS)) / _operations(_TIMED_SIZE)


class _Camera(NamedTuple):
    size: int  # of the solver's grid
    fields: int  # in each image; none if that is the ideal one


def _camera(condition: ConditionSpec) -> _Camera:
    imaging = condition.options.imaging
    size = condition.optics.parameters["size"]
    if not condition.optics.is_ours:
        return _Camera(size, fields=0 if imaging == Imaging() else 1)
    optics = Optics(**condition.optics.parameters)
    if imaging == Imaging() and optics.fineness == 1:
        return _Camera(size, fields=0)
    from drapsweep.solver.model.camera import Sampling  # SciPy is slow to import

    polarisations = len(imaging.polarisations(np.zeros(1), np.zeros(1)))
    return _Camera(size * optics.fineness, Sampling.of(optics, imaging, _USUAL_BLUR).wavelengths * polarisations)


def _cameras(conditions: list[ConditionSpec]) -> list[_Camera]:
    """Most conditions differ in other things."""
    keys = [(each.optics.identity, each.options.imaging) for each in conditions]
    found = {key: _camera(each) for key, each in dict(zip(keys, conditions, strict=True)).items()}
    return [found[key] for key in keys]


def _field_units(size: int) -> float:
    return _FIELD.at(size) * max(size / _TIMED_SIZE, 1)


class _Added(NamedTuple):
    """The steps that a run takes beyond those that it shares with the one before."""

    steps: int
    polish: int


def _added(before: MethodSpec | None, method: MethodSpec, scheme: Scheme) -> _Added:
    options = method.options
    if before is None or before.prefix_key != method.prefix_key:
        return _Added(options.steps, options.polish)
    if before.options.allowance == options.allowance:
        return _Added(0, options.polish - before.options.polish)
    if scheme.kind == "solver" or "iterations" in scheme.wants:
        return _Added(options.steps, options.polish)
    return _Added(options.steps - before.options.steps, options.polish)


def _added_by_each(cells: CellTable, runs: Array, schemes: dict[str, Scheme]) -> dict[int, _Added]:
    """For each method that has runs, as if they all had the same stacks."""
    methods = cells.methods
    with_runs = np.unique(cells.method[runs > 0])
    added = {}
    before = None
    for index in with_runs[np.argsort(cells.method_rank[with_runs])].tolist():
        added[index] = _added(before, methods[index], schemes[methods[index].algorithm.name])
        before = methods[index]
    return added


def _run_units(options: Options, added: _Added, scheme: Scheme, size: int, fields: int) -> float:
    backend = backend_of(scheme, options, size)
    fused = _COMPILED[Backend.FUSED] if is_compiled(size) else _UNCOMPILED_FUSED
    if options.is_reference or (backend is Backend.OWN and not scheme.is_counted):
        iteration = _REFERENCE.at(size)
    elif backend is Backend.FUSED:
        iteration = fused.at(size) * (1 if options.constraint == "support" else _OTHER_CONSTRAINT)
    else:
        iteration = (_COMPILED[backend] if is_compiled(size) else _UNCOMPILED).at(size)
    units = added.steps * iteration + _SCORING * fused.at(size)
    if backend is not Backend.OWN or options.budget is not None:
        units += added.polish * iteration
    if options.refine:
        refinement = _REFINEMENT * fused.at(size)
        if fields:
            refinement = _FIELDS_TO_REFINE * fields * _field_units(size)
        units += refinement * (_AUTO if options.refinement.terms == "auto" else 1)
    return units


def _stack_units(stored: Stored, size: int, fields: int) -> float:
    units = _SIMULATION.at(size) + _FIELDS_TO_SIMULATE * fields * _field_units(size)
    if stored.spectral_gap:
        units += _SPECTRAL_GAP.at(size)
    if stored.bound and fields:
        units += _FIELDS_OF_A_BOUND * fields * _field_units(size)
    elif stored.bound:
        units += _BOUND.at(size)
    return units


def schemes_of(sweep: Sweep, attachments: Attachments) -> dict[str, Scheme]:
    """By algorithm."""
    schemes = {}
    for name, choice in sweep.choices["algorithm"].items():
        with attachments.imported(choice) as target:
            schemes[name] = Scheme.of(target, choice.parameters)
    return schemes


def operations(sweep: Sweep, runs: Array, schemes: dict[str, Scheme]) -> float:
    """The work of so many `runs` in each cell, where a float64 transform of a plane is N² log₂N."""
    cells = sweep.cells
    planes = np.array([each.planes for each in cells.conditions])
    stacks = np.zeros(len(cells.conditions))
    np.maximum.at(stacks, cells.condition, runs)
    cameras = np.array(_cameras(cells.conditions))
    added = _added_by_each(cells, runs, schemes)
    total = 0.0
    for size, fields in np.unique(cameras[stacks > 0], axis=0).tolist():
        planes_here = planes * (cameras == (size, fields)).all(axis=1)
        by_method = np.zeros(len(cells.methods))
        for index, steps in added.items():
            method = cells.methods[index]
            by_method[index] = _run_units(method.options, steps, schemes[method.algorithm.name], size, fields)
        solving = runs * by_method[cells.method] @ planes_here[cells.condition]
        if not sweep.solves:
            solving = 0
        simulating = _stack_units(sweep.stored, size, fields) * stacks @ planes_here
        total += float(solving + simulating) * _operations(size)
    return total


def price(sweep: Sweep, runs: Array, attachments: Attachments) -> Price:
    schemes = schemes_of(sweep, attachments)
    guessed = [name for name, scheme in schemes.items() if scheme.kind == "solver" and not scheme.is_counted]
    return Price(operations(sweep, runs, schemes) * _seconds_an_operation(), guessed)
