"""A rough estimate of the time that a study's runs will take, made before any of them has been timed.

Costs are counted in units of one float64 FFT of the whole image stack by NumPy. They are converted to seconds by timing
one FFT on this machine. `python -m benchmarks plan` compares the estimate with the real time.

`size` is always the width N of the solver's N × N grid. The kernel is the compiled code that takes the steps. A
`Backend` is one of the solver's ways of taking them, of which the fused back end is the fastest. The bound is the
Cramér–Rao bound. A cell is one method (an algorithm with its parameters) under one condition (the optics and the
noise).
"""

import math
import statistics
import timeit
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drapsweep.pipeline.study.cells import CellTable
from drapsweep.pipeline.study.settings import ConditionSpec, MethodSpec, StorageOptions
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.worker.components import Attachments, build_optics
from drapsweep.solver.arrays import Array
from drapsweep.solver.kernel.radices import kernel_supports_size
from drapsweep.solver.model.imaging import Imaging
from drapsweep.solver.options import Options
from drapsweep.solver.projection.backends import Backend, choose_backend
from drapsweep.solver.projection.scheme import Scheme

_TIMED_SIZE = 256  # the width in pixels of the FFT that is timed
_TIMINGS = 21  # how many times that FFT is timed
_SMALL_SIZE = 64  # the width in pixels at which overheads are stated


@dataclass(frozen=True)
class _OperationCost:
    """The cost of one operation, in units of NumPy's float64 FFT of the stack."""

    arithmetic: float
    overhead: float  # Python's overhead at `_SMALL_SIZE`; its share falls as the number of pixels grows

    def at_size(self, size: int) -> float:
        """Return the total cost on a grid of this width."""
        return self.arithmetic + self.overhead * (_SMALL_SIZE / size) ** 2


# The cost of one iteration with the compiled kernel. Under a budget, every two transforms count as one iteration.
_COMPILED = {
    Backend.FUSED: _OperationCost(0.18, 0.25),
    Backend.SUMMED: _OperationCost(0.36, 1.6),
    Backend.FIELD: _OperationCost(0.6, 1.6),
    Backend.EXPLICIT: _OperationCost(1.0, 1.8),
    Backend.OWN: _OperationCost(1.4, 3),
}
# The cost of one iteration at a size for which the kernel is not compiled.
_UNCOMPILED_FUSED = _OperationCost(1.7, 1)
_UNCOMPILED = _OperationCost(3.5, 2.6)  # on any back end other than the fused one
# The cost of one iteration of the NumPy reference. It also stands in for the unknown cost of a solver's own FFTs.
_REFERENCE = _OperationCost(10, 1)
# The factor on a fused iteration for a constraint other than `support`: `none` has more pixels, and `amplitude` needs a
# second pass.
_OTHER_CONSTRAINT_FACTOR = 2
_REFINEMENT = 160  # the cost of a refinement, in fused iterations
# The factor on a refinement with terms=auto. The true factor is 1.3 if 37 Zernike terms are enough, and 6 if not.
_AUTO_TERMS_FACTOR = 3
_SCORING = 19  # the cost of scoring a run, in fused iterations
# The costs that are paid once for each stack, however many methods solve it.
_SIMULATION = _OperationCost(7, 11)
_SPECTRAL_GAP = _OperationCost(130, 60)
_BOUND = _OperationCost(15, 25)
# The cost of propagating one field through the camera model in float32. Its matrix transforms grow as N³.
_FIELD = _OperationCost(2.3, 1.5)
# The costs of other operations with the camera model, for each field in an image, as multiples of `_FIELD`.
_FIELDS_TO_SIMULATE = 2.3  # a simulation is in float64
_FIELDS_FOR_BOUND = 50
_FIELDS_TO_REFINE = 200
_FIELDS_TO_FIT_INSTRUMENT = 250  # It computes only the lit pixels, but takes many more steps.
_USUAL_SIZE = 256
_USUAL_BLUR = 25  # a typical radius of the largest defocused image, in pixels


@dataclass(frozen=True)
class TimeEstimate:
    seconds: float  # the time on one core like this machine's
    guessed_algorithms: list[str]  # the algorithms whose cost is unknown, so that their share is only a guess


def _fft_operations(size: int) -> float:
    """Return the nominal number of operations in one N × N FFT, which is N² log₂N."""
    return size**2 * math.log2(size)


def _measure_seconds_per_operation() -> float:
    """Time NumPy's FFT on this machine, and return the seconds for each nominal operation.

    The FFT writes into an existing array, because paging in a new one would take longer than the transform.
    """
    plane = np.ones((_TIMED_SIZE, _TIMED_SIZE), complex)
    out = plane.copy()

    def transform() -> None:
        np.fft.fft(plane, axis=1, out=out)
        np.fft.fft(out, axis=0, out=out)

    return statistics.median(timeit.repeat(transform, number=1, repeat=_TIMINGS)) / _fft_operations(_TIMED_SIZE)


class _CameraWorkload(NamedTuple):
    """The two numbers of a condition's camera model that decide its cost."""

    size: int  # the width of the solver's grid, in pixels
    fields: int  # the number of fields (wavelengths × polarisations) summed in each image; 0 for ideal imaging


def _camera_workload(condition: ConditionSpec) -> _CameraWorkload:
    imaging = condition.options.imaging
    size = condition.optics.get("size", _USUAL_SIZE)  # A user's function need not have this parameter.
    if not condition.optics.is_built_in:
        return _CameraWorkload(size, fields=0 if imaging == Imaging() else 1)
    optics = build_optics(condition.optics, Attachments())
    if imaging == Imaging() and optics.fineness == 1:
        return _CameraWorkload(size, fields=0)
    from drapsweep.solver.model.camera import CameraSampling  # SciPy is slow to import

    polarisations = len(imaging.polarisations(np.zeros(1), np.zeros(1)))
    return _CameraWorkload(
        size * optics.fineness, CameraSampling.choose(optics, imaging, _USUAL_BLUR).wavelengths * polarisations
    )


def _camera_workloads(conditions: list[ConditionSpec]) -> list[_CameraWorkload]:
    """Return the camera workload of each condition.

    Most conditions have the same optics and imaging, so each distinct workload is computed only once.
    """
    keys = [(each.optics.identity, each.options.imaging) for each in conditions]
    workloads = {key: _camera_workload(each) for key, each in dict(zip(keys, conditions, strict=True)).items()}
    return [workloads[key] for key in keys]


def _field_cost(size: int) -> float:
    """Return the cost of propagating one field through the camera model. Above `_TIMED_SIZE`, it grows with N."""
    return _FIELD.at_size(size) * max(size / _TIMED_SIZE, 1)


class _AddedSteps(NamedTuple):
    """The steps that a run takes beyond those that it shares with the run before it."""

    stages: list[int]  # the steps of each of the algorithm's stages
    polish: int  # closing steps of alternating projection


def _added_steps(before: MethodSpec | None, method: MethodSpec, first: Scheme) -> _AddedSteps:
    """Return the steps that a method takes if it is solved straight after the method `before`, on the same stack.

    `first` is the scheme of the method's first stage.
    """
    steps = method.stage_steps
    if before is None or before.prefix_key != method.prefix_key or method.options.restarts > 1:
        return _AddedSteps(steps, method.polish)
    if (before.algorithm.identity, before.stage_steps) == (method.algorithm.identity, steps):
        return _AddedSteps([0] * len(steps), method.polish - before.polish)  # only the polish is longer
    # A whole solver cannot be continued. An algorithm that is told `iterations` may start differently in a longer run.
    if steps[0] != before.stage_steps[0] and (first.has_own_loop or "iterations" in first.requested_arguments):
        return _AddedSteps(steps, method.polish)
    return _AddedSteps([steps[0] - before.stage_steps[0], *steps[1:]], method.polish)


def _added_steps_by_method(cells: CellTable, runs: Array, schemes: dict[str, Scheme]) -> dict[int, _AddedSteps]:
    """Return the added steps of each method that has runs, by the method's index.

    The methods are taken in the order of solving, as if they all ran on the same stacks.
    """
    methods = cells.methods
    with_runs = np.unique(cells.method[runs > 0])
    added = {}
    before = None
    for index in with_runs[np.argsort(cells.method_rank[with_runs])].tolist():
        added[index] = _added_steps(before, methods[index], schemes[methods[index].algorithm.parts[0].name])
        before = methods[index]
    return added


def _fused_cost(size: int) -> float:
    return (_COMPILED[Backend.FUSED] if kernel_supports_size(size) else _UNCOMPILED_FUSED).at_size(size)


def _iteration_cost(scheme: Scheme, options: Options, size: int) -> float:
    backend = choose_backend(scheme, options, size)
    if options.is_reference or (backend is Backend.OWN and not scheme.is_counted):
        return _REFERENCE.at_size(size)
    if backend is Backend.FUSED:
        return _fused_cost(size) * (1 if options.constraint == "support" else _OTHER_CONSTRAINT_FACTOR)
    return (_COMPILED[backend] if kernel_supports_size(size) else _UNCOMPILED).at_size(size)


def _fit_cost(options: Options, size: int, fields: int) -> float:
    """Return the cost of one maximum-likelihood fit."""
    if options.refinement.instrument:
        return _FIELDS_TO_FIT_INSTRUMENT * max(fields, 1) * _field_cost(size)
    cost = _FIELDS_TO_REFINE * fields * _field_cost(size) if fields else _REFINEMENT * _fused_cost(size)
    return cost * (_AUTO_TERMS_FACTOR if options.refinement.terms == "auto" else 1)


def _run_cost(method: MethodSpec, added: _AddedSteps, schemes: dict[str, Scheme], size: int, fields: int) -> float:
    """Return the cost of one run: its added steps and any fits, in all its restarts, and its scoring."""
    options = method.options
    stages = [schemes[part.name] for part in method.algorithm.parts]
    units = 0.0
    for scheme, steps in zip(stages, added.stages, strict=True):
        if scheme.kind == "fit":
            units += _fit_cost(options, size, fields)
        else:
            units += steps * _iteration_cost(scheme, options, size)
    # An algorithm with its own loop gets no polish, but under a budget it may spend the polish's share itself.
    if not stages[-1].has_own_loop or options.budget is not None:
        units += added.polish * _iteration_cost(stages[-1], options, size)
    if options.refine:
        units += _fit_cost(options, size, fields)
    return options.restarts * units + _SCORING * _fused_cost(size)


def _stack_cost(storage_options: StorageOptions, size: int, fields: int) -> float:
    """Return the cost of simulating one stack, with its spectral gap and its bound if those are stored."""
    units = _SIMULATION.at_size(size) + _FIELDS_TO_SIMULATE * fields * _field_cost(size)
    if storage_options.spectral_gap:
        units += _SPECTRAL_GAP.at_size(size)
    if storage_options.bound and fields:
        units += _FIELDS_FOR_BOUND * fields * _field_cost(size)
    elif storage_options.bound:
        units += _BOUND.at_size(size)
    return units


def load_schemes(sweep: Sweep, attachments: Attachments) -> dict[str, Scheme]:
    """Return the scheme of each algorithm that the sweep runs, by itself or as a stage, by name."""
    schemes = {}
    for choice in (part for whole in sweep.choices["algorithm"].values() for part in whole.parts):
        with attachments.import_choice(choice) as target:
            schemes[choice.name] = Scheme.from_callable(target, choice.parameters)
    return schemes


def count_operations(sweep: Sweep, runs: Array, schemes: dict[str, Scheme]) -> float:
    """Return the total work for the given number of `runs` in each cell, in nominal operations.

    One float64 FFT of an N × N plane counts as N² log₂N operations.
    """
    cells = sweep.cells
    planes = np.array([each.planes for each in cells.conditions])
    stacks = np.zeros(len(cells.conditions))
    np.maximum.at(stacks, cells.condition, runs)  # the cells of a condition share its stacks
    cameras = np.array(_camera_workloads(cells.conditions))
    added = _added_steps_by_method(cells, runs, schemes)
    total = 0.0
    for size, fields in np.unique(cameras[stacks > 0], axis=0).tolist():
        # The costs are for each plane, so this weighs the conditions with this workload by their number of planes.
        planes_here = planes * (cameras == (size, fields)).all(axis=1)
        by_method = np.zeros(len(cells.methods))
        for index, steps in added.items():
            method = cells.methods[index]
            by_method[index] = _run_cost(method, steps, schemes, size, fields)
        solving = runs * by_method[cells.method] @ planes_here[cells.condition]
        if not sweep.solves:
            solving = 0
        simulating = _stack_cost(sweep.storage_options, size, fields) * stacks @ planes_here
        total += float(solving + simulating) * _fft_operations(size)
    return total


def estimate_time(sweep: Sweep, runs: Array, attachments: Attachments) -> TimeEstimate:
    """Estimate the time on one core for the given number of `runs` in each cell of the sweep."""
    schemes = load_schemes(sweep, attachments)
    guessed = [name for name, scheme in schemes.items() if scheme.kind == "solver" and not scheme.is_counted]
    return TimeEstimate(count_operations(sweep, runs, schemes) * _measure_seconds_per_operation(), guessed)
