"""A benchmark of how close the compiled kernel comes to a core's peak arithmetic rate, and where its time goes.

A *pass* is one call of the kernel, which transforms the field, projects and updates each pixel, and transforms back.

A virtual machine seldom has hardware performance counters. So the floating-point operations (flops) are counted by
adding a counter to the generated code. The time of a part of the pass is the time that is saved when the pass is
compiled without that part.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
from llvmlite import ir

from benchmarks.harness import Job, make_drap_job, make_simulator, time_jobs
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.solver.arrays import aligned_zeros
from drapsweep.solver.kernel import cache, compiler, planes
from drapsweep.solver.kernel.machine import LANES
from drapsweep.solver.kernel.planes import ColumnBlock, PlanePass
from drapsweep.solver.kernel.tracing import INTEGER, FloatPointer, builder, repeat
from drapsweep.solver.kernel.transform import FusedTransform
from drapsweep.solver.kernel.vectors import RealVector
from drapsweep.solver.kernel.views import RealView
from drapsweep.solver.model.problem import Problem

_PASSES = 20  # the number of passes in one timed call
# The number of independent chains of multiply-adds: enough to hide their latency, and few enough to fit in registers.
_CHAINS = 12
_PEAK_STEPS = 2_000_000
_WEIGHTS = (-0.31, 0.45, -0.31)  # the weights of DRAP's update at λ = 0.45
_KEPT_INSTRUCTIONS = (ir.StoreInstr, ir.Terminator)  # the instructions that LLVM always keeps


@contextlib.contextmanager
def _bypass_code_caches() -> Iterator[None]:
    """Compile afresh inside this context, and keep the compiled code out of the caches in memory and on disk."""
    compiler.compile_function.cache_clear()
    with mock.patch.object(cache, "load_or_compile", lambda key, make: make()):
        yield
    compiler.compile_function.cache_clear()


def _compile_pass(problem: Problem, *patches: Any) -> Callable[[], object]:
    """Compile a pass with these `mock` patches applied, run it once, and return a function that runs it again."""
    instrument = problem.instrument
    transform = FusedTransform(instrument.diversity, instrument.optics.window)
    modulus = problem.reordered_modulus(transform)
    x = problem.amplitude[instrument.optics.window].astype(np.complex64)
    run = functools.partial(transform.project, x, modulus, aligned_zeros(2 * modulus.size), _WEIGHTS)
    with _bypass_code_caches(), contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(patch)
        run()
    return run


def _make_no_op_patches(owner: object, *names: str) -> list[Any]:
    """Return patches that make the named functions of a class or module do nothing."""
    return [mock.patch.object(owner, name, lambda *arguments: None) for name in names]


def _transform_without_pixel_work(
    plane_pass: PlanePass, *arguments: Any, original: Any = PlanePass.round_trip_blocks
) -> Iterator[ColumnBlock]:
    """Replace `PlanePass.round_trip_blocks` with a version that writes the transforms, but yields no block.

    The caller's loop, which writes the code for each pixel, therefore never runs.
    """
    for _ in original(plane_pass, *arguments):
        pass
    return iter(())


def _find_live_instructions(function: Any) -> set[int]:
    """Return the ids of the instructions that a store or a branch depends on. LLVM drops all the others."""
    pending = [each for block in function.blocks for each in block.instructions if isinstance(each, _KEPT_INSTRUCTIONS)]
    live = set()
    while pending:
        each = pending.pop()
        if isinstance(each, ir.Instruction) and id(each) not in live:
            live.add(id(each))
            pending += [*each.operands, *(value for value, _ in getattr(each, "incomings", []))]
    return live


def _count_lane_flops(instruction: Any) -> int:
    """Return the number of flops that an instruction does in each SIMD lane. A square root counts as one."""
    if not isinstance(instruction.type, ir.VectorType):
        return 0
    if instruction.opname == "call":
        return 2 if "fmuladd" in instruction.callee.name else 1
    return int(instruction.opname in ("fadd", "fsub", "fmul", "fdiv"))


def _count_pass_flops(problem: Problem) -> int:
    """Return the number of flops in one pass.

    Each basic block of the generated code is made to add its own flops to a counter, and the pass is run once.
    """
    counter = np.zeros(1, np.int64)
    write_module = compiler._write_module

    def write_counting_module(*arguments: Any) -> Any:
        module = write_module(*arguments)
        for function in module.functions:
            live = _find_live_instructions(function)
            for block in function.blocks:
                flops = LANES * sum(_count_lane_flops(each) for each in block.instructions if id(each) in live)
                code = ir.IRBuilder()
                code.position_before(block.terminator)
                pointer = code.inttoptr(INTEGER(counter.ctypes.data), INTEGER.as_pointer())
                code.store(code.add(code.load(pointer), INTEGER(flops)), pointer)
        return module

    _compile_pass(problem, mock.patch.object(compiler, "_write_module", write_counting_module))
    return int(counter[0])


def _write_multiply_adds(steps: int, values: FloatPointer, factor: RealVector) -> None:
    """Write a loop of `steps` iterations, each of which does one multiply-add in each independent chain."""
    code = builder()
    entry_block = code.block
    initial_values = [RealView(values)[chain].value for chain in range(_CHAINS)]
    for _ in repeat(steps):
        chains = [code.phi(initial.type) for initial in initial_values]
        next_values = [RealVector(chain) * factor + factor for chain in chains]
        for chain, initial, next_value in zip(chains, initial_values, next_values, strict=True):
            chain.add_incoming(initial, entry_block)
            chain.add_incoming(next_value.value, code.block)
    for chain, next_value in enumerate(next_values):
        RealView(values)[chain] = next_value


def _make_peak_rate_job() -> Job:
    """Return a job that does nothing but fused multiply-adds. Each flop counts as one of its iterations."""
    with _bypass_code_caches():
        run = compiler.compile_function(_write_multiply_adds, _PEAK_STEPS)
    values = aligned_zeros(_CHAINS * LANES)
    return lambda: run(compiler.address(values, values.size), 0.5), 2 * LANES * _CHAINS * _PEAK_STEPS


def make_tables() -> Iterator[Table]:
    problem = make_simulator().stack(0).problem
    passes = {
        "whole": _compile_pass(problem),
        # Every block reads and writes the same part of each stack, which therefore stays in the CPU's cache.
        "no cache misses": _compile_pass(
            problem, mock.patch.object(ColumnBlock, "_start", lambda block, stack, *others: stack)
        ),
        "no transposes": _compile_pass(problem, *_make_no_op_patches(planes, "transpose")),
        "no rows": _compile_pass(problem, *_make_no_op_patches(PlanePass, "rows_forward", "rows_inverse")),
        "no columns": _compile_pass(problem, *_make_no_op_patches(PlanePass, "block_forward", "block_inverse")),
        "no pixel work": _compile_pass(
            problem, mock.patch.object(PlanePass, "round_trip_blocks", _transform_without_pixel_work)
        ),
    }
    jobs = {name: (lambda run=run: [run() for _ in range(_PASSES)], _PASSES) for name, run in passes.items()}
    times = time_jobs(jobs | {"iteration": make_drap_job(problem), "flop": _make_peak_rate_job()}, rounds=41)
    iteration_seconds = times["iteration"]

    flops = _count_pass_flops(problem)
    row = [f"{flops / 1e6:.1f}", f"{flops / iteration_seconds / 1e9:.1f}", f"{1e-9 / times['flop']:.1f}"]
    row.append(f"{flops * times['flop'] / iteration_seconds:.0%}")
    header = ["operations (Mflop)", "rate (Gflop/s)", "the core's peak rate (Gflop/s)", "share of the peak"]
    yield Table("Floating-point operations in one iteration", header, [row], 0)

    seconds_saved = {name: times["whole"] - times[name] for name in passes}
    parts = {
        "FFTs of the columns": seconds_saved["no columns"],
        "P_B, the update and the residual": seconds_saved["no pixel work"],
        "of that, waiting for the stacks to come from memory": seconds_saved["no cache misses"],
        "FFTs of the rows, with the diversity factors": seconds_saved["no rows"] - seconds_saved["no transposes"],
        "transposes": seconds_saved["no transposes"],
        "the Python code of the solver's loop": iteration_seconds - times["whole"],
    }
    rows = [[name, f"{part / iteration_seconds:.0%}"] for name, part in parts.items()]
    yield Table("Where the time of an iteration goes", ["part", "share of the time"], rows, 1)
