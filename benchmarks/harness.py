"""What the benchmarks share: stacks, fair timing, and watching a command."""

import contextlib
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.worker.components import simulator_of
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.options import Options
from drapsweep.solver.projection.algorithms import drap
from drapsweep.solver.projection.loop import project
from drapsweep.solver.projection.scheme import Method, Scheme
from drapsweep.solver.projection.warming import warm_up
from drapsweep.solver.simulation.stack import Simulator

DRAPSWEEP = [sys.executable, "-c", "import sys; from drapsweep.pipeline.cli import main; sys.exit(main())"]
Job = tuple[Callable[[], object], int]  # and the iterations that it does


def simulator(*words: str) -> Simulator:
    study = load_study(words)
    return simulator_of(study.sweep.cells.conditions[0], study.attachments)


def job(problem: Problem, algorithm: Callable[..., object], iterations: int = 100, **options: Any) -> Job:
    """Through the solver's own loop, so that its Python overhead and its residuals count."""
    method = Method(Scheme.of(algorithm), options=Options(iterations=iterations, polish=0, **options))
    start = problem.flat_start()
    warm_up(problem, method)
    return lambda: project(problem, method, start, np.random.default_rng(0)), iterations


def drap_job(problem: Problem) -> Job:
    return job(problem, drap)


def seconds_each(jobs: Mapping[str, Job], rounds: int = 9) -> dict[str, float]:
    """The median time of an iteration. The jobs take turns, so that a busy spell slows them all."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, (work, iterations) in jobs.items():
            began = time.perf_counter()
            work()
            times[name].append((time.perf_counter() - began) / iterations)
    return {name: statistics.median(values[1:]) for name, values in times.items()}  # the first round warms up


@dataclass
class Watched:
    seconds: float = 0.0
    first_result: float = 0.0  # seconds until the store had one
    peak: float = 0.0  # MB, of the process itself
    workers: list[float] = field(default_factory=list)  # MB of its largest child, every tenth of a second


def watched(
    command: list[str], output: Path | None = None, environment: Mapping[str, str] | None = None, *, whole: bool = True
) -> Watched:
    """Unless it is to be `whole`, it is interrupted at its first result."""
    began = time.perf_counter()
    found = Watched()
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=environment)
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            found.peak = max(found.peak, process.memory_info().rss / 1e6)
            if found.first_result:
                found.workers += sorted(child.memory_info().rss / 1e6 for child in process.children())[-1:]
        if output and not found.first_result and any((output / "results.zarr" / "phase_error").glob("c.*[0-9]")):
            found.first_result = time.perf_counter() - began
            if not whole:
                process.terminate()
        time.sleep(0.1)
    if process.returncode and (whole or not found.first_result):
        raise subprocess.CalledProcessError(process.returncode, command)
    found.seconds = time.perf_counter() - began
    return found
