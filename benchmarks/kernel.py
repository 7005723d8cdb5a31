"""What share of the core's arithmetic an iteration reaches, and where its time goes.

A virtual machine seldom has counters. So the operations are counted in the code, and a part's time is what the pass
gains without it.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
from llvmlite import ir

from benchmarks.harness import Job, drap_job, seconds_each, simulator
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.solver.arrays import aligned_zeros
from drapsweep.solver.kernel import cache, compiler, planes
from drapsweep.solver.kernel.machine import LANES
from drapsweep.solver.kernel.planes import Block, Work
from drapsweep.solver.kernel.tracing import INTEGER, Floats, builder, repeat
from drapsweep.solver.kernel.transform import FusedTransform
from drapsweep.solver.kernel.vectors import Real
from drapsweep.solver.kernel.views import Reals
from drapsweep.solver.model.problem import Problem

_PASSES = 20
_CHAINS = 12  # of multiply-adds: enough to hide their latency, and few enough for the registers
_PEAK_STEPS = 2_000_000
_WEIGHTS = (-0.31, 0.45, -0.31)  # DRAP's
_ROOTS = (ir.StoreInstr, ir.Terminator)


@contextlib.contextmanager
def _afresh() -> Iterator[None]:
    """What is compiled inside is in no cache, before or after."""
    compiler.compiled.cache_clear()
    with mock.patch.object(cache, "cached", lambda key, make: make()):
        yield
    compiler.compiled.cache_clear()


def _pass(problem: Problem, *changes: Any) -> Callable[[], object]:
    """One, compiled with those patches."""
    instrument = problem.instrument
    transform = FusedTransform(instrument.diversity, instrument.optics.window)
    modulus = problem.arranged_modulus(transform)
    x = problem.amplitude[instrument.optics.window].astype(np.complex64)
    run = functools.partial(transform.project, x, modulus, aligned_zeros(2 * modulus.size), _WEIGHTS)
    with _afresh(), contextlib.ExitStack() as stack:
        for change in changes:
            stack.enter_context(change)
        run()
    return run


def _without(owner: object, *names: str) -> list[Any]:
    return [mock.patch.object(owner, name, lambda *given: None) for name in names]


def _only_transforms(work: Work, *given: Any, sweep: Any = Work.there_and_back) -> Iterator[Block]:
    """It keeps each block from the pass."""
    for _ in sweep(work, *given):
        pass
    return iter(())


def _used(function: Any) -> set[int]:
    """The instructions that a store or a branch depends on, by id. LLVM drops the others."""
    waiting = [each for block in function.blocks for each in block.instructions if isinstance(each, _ROOTS)]
    used = set()
    while waiting:
        each = waiting.pop()
        if isinstance(each, ir.Instruction) and id(each) not in used:
            used.add(id(each))
            waiting += [*each.operands, *(value for value, _ in getattr(each, "incomings", []))]
    return used


def _flops_of(instruction: Any) -> int:
    """In a lane. A root counts as one."""
    if not isinstance(instruction.type, ir.VectorType):
        return 0
    if instruction.opname == "call":
        return 2 if "fmuladd" in instruction.callee.name else 1
    return int(instruction.opname in ("fadd", "fsub", "fmul", "fdiv"))


def _flops(problem: Problem) -> int:
    """Of one pass, each block of whose code is made to add its own to a counter."""
    counter = np.zeros(1, np.int64)
    written = compiler._written

    def counting(*given: Any) -> Any:
        module = written(*given)
        for function in module.functions:
            used = _used(function)
            for block in function.blocks:
                flops = LANES * sum(_flops_of(each) for each in block.instructions if id(each) in used)
                code = ir.IRBuilder()
                code.position_before(block.terminator)
                place = code.inttoptr(INTEGER(counter.ctypes.data), INTEGER.as_pointer())
                code.store(code.add(code.load(place), INTEGER(flops)), place)
        return module

    _pass(problem, mock.patch.object(compiler, "_written", counting))
    return int(counter[0])


def _multiply_adds(steps: int, values: Floats, factor: Real) -> None:
    code = builder()
    before = code.block
    firsts = [Reals(values)[chain].value for chain in range(_CHAINS)]
    for _ in repeat(steps):
        chains = [code.phi(first.type) for first in firsts]
        lasts = [Real(chain) * factor + factor for chain in chains]
        for chain, first, last in zip(chains, firsts, lasts, strict=True):
            chain.add_incoming(first, before)
            chain.add_incoming(last.value, code.block)
    for chain, last in enumerate(lasts):
        Reals(values)[chain] = last


def _peak_job() -> Job:
    """It does nothing but fused multiply-adds, and its unit is one floating-point operation."""
    with _afresh():
        run = compiler.compiled(_multiply_adds, _PEAK_STEPS)
    values = aligned_zeros(_CHAINS * LANES)
    return lambda: run(compiler.address(values, values.size), 0.5), 2 * LANES * _CHAINS * _PEAK_STEPS


def tables() -> Iterator[Table]:
    problem = simulator().stack(0).problem
    passes = {
        "pass": _pass(problem),
        "cached": _pass(problem, mock.patch.object(Block, "_start", lambda block, stack, *others: stack)),
        "no transposes": _pass(problem, *_without(planes, "transpose")),
        "no rows": _pass(problem, *_without(Work, "rows_forward", "rows_inverse")),
        "no columns": _pass(problem, *_without(Work, "block_forward", "block_inverse")),
        "no pixels": _pass(problem, mock.patch.object(Work, "there_and_back", _only_transforms)),
    }
    jobs = {name: (lambda run=run: [run() for _ in range(_PASSES)], _PASSES) for name, run in passes.items()}
    times = seconds_each(jobs | {"iteration": drap_job(problem), "flop": _peak_job()}, rounds=41)
    iteration = times["iteration"]

    flops = _flops(problem)
    row = [f"{flops / 1e6:.1f}", f"{flops / iteration / 1e9:.1f}", f"{1e-9 / times['flop']:.1f}"]
    row.append(f"{flops * times['flop'] / iteration:.0%}")
    yield Table("An iteration's arithmetic", ["Mflop", "Gflop/s", "the core's multiply-adds", "share"], [row], 0)

    saved = {name: times["pass"] - times[name] for name in passes}
    parts = {
        "the columns' transforms": saved["no columns"],
        "P_B, the update and the residual": saved["no pixels"],
        "of that, waiting for the stacks": saved["cached"],
        "the rows' transforms, with the diversity": saved["no rows"] - saved["no transposes"],
        "transposes": saved["no transposes"],
        "the loop's Python": iteration - times["pass"],
    }
    yield Table("Its time", ["", "share"], [[name, f"{part / iteration:.0%}"] for name, part in parts.items()], 1)
