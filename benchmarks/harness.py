"""The code that the benchmarks share, to simulate stacks, time functions and watch a command's time and memory.

A *job* is a function to time, paired with the number of iterations that one call of it does.
"""

import contextlib
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.worker.components import build_simulator
from drapsweep.solver.method.definition import Method
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.options import Options
from drapsweep.solver.projection.algorithms import drap
from drapsweep.solver.projection.warmup import warm_up
from drapsweep.solver.simulation.stack import Simulator
from drapsweep.solver.solve import solve

# The `drapsweep` command, run by this interpreter.
DRAPSWEEP = [sys.executable, "-c", "import sys; from drapsweep.pipeline.cli import main; sys.exit(main())"]
Job = tuple[Callable[[], object], int]  # a function to time, and the number of iterations that one call does


def make_simulator(*arguments: str) -> Simulator:
    """Return the simulator for the first condition of the study that these `key=value` arguments describe."""
    study = load_study(arguments)
    return build_simulator(study.sweep.cells.conditions[0], study.attachments)


def make_job(problem: Problem, algorithm: Callable[..., object], iterations: int = 100, **options: Any) -> Job:
    """Return a job that runs an algorithm from a flat start, without a polish. Its code is compiled beforehand.

    The job uses the solver's own loop, so that the time includes the loop's Python overhead and its residuals.
    """
    method = Method.from_algorithm(algorithm, Options(iterations=iterations, polish=0, **options))
    warm_up(problem, method.stages[0])
    return lambda: solve(problem, method), iterations


def make_drap_job(problem: Problem) -> Job:
    return make_job(problem, drap)


def time_jobs(jobs: Mapping[str, Job], rounds: int = 9) -> dict[str, float]:
    """Return the median number of seconds that one iteration of each job takes.

    The jobs take turns, so that a busy period on the machine slows them all alike. One more round than `rounds` is run,
    because the first only warms up.
    """
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, (function, iterations) in jobs.items():
            began = time.perf_counter()
            function()
            times[name].append((time.perf_counter() - began) / iterations)
    return {name: statistics.median(values[1:]) for name, values in times.items()}  # without the warm-up round


@dataclass
class CommandUsage:
    """The time and the memory that a command used."""

    seconds: float = 0.0  # from the start of the command to its end
    first_result_seconds: float = 0.0  # until the store held a result, or 0 if none was seen
    peak_mb: float = 0.0  # the peak resident memory of the process, without its children
    # The resident memory of the largest child process, sampled every 0.1 s from the first result on.
    worker_mb: list[float] = field(default_factory=list)


def watch_command(
    command: list[str],
    output: Path | None = None,
    environment: Mapping[str, str] | None = None,
    *,
    stop_at_first_result: bool = False,
) -> CommandUsage:
    """Run a command, and measure its time and memory. Raise CalledProcessError if it fails.

    `output` is the study's folder, which is watched for the first stored result. With `stop_at_first_result`, the
    command is terminated as soon as that result appears.
    """
    began = time.perf_counter()
    usage = CommandUsage()
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=environment)
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            usage.peak_mb = max(usage.peak_mb, process.memory_info().rss / 1e6)
            if usage.first_result_seconds:
                usage.worker_mb += sorted(child.memory_info().rss / 1e6 for child in process.children())[-1:]
        if (
            output
            and not usage.first_result_seconds
            and any((output / "results.zarr" / "phase_error").glob("c.*[0-9]"))
        ):
            usage.first_result_seconds = time.perf_counter() - began
            if stop_at_first_result:
                process.terminate()
        time.sleep(0.1)
    if process.returncode and not (stop_at_first_result and usage.first_result_seconds):
        raise subprocess.CalledProcessError(process.returncode, command)
    usage.seconds = time.perf_counter() - began
    return usage
