"""A benchmark of whole studies, from the command to the printed table.

It measures the runs per second, the workers' time outside the solve, and the workers' memory.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks import peers
from benchmarks.harness import DRAPSWEEP, CommandUsage, make_simulator, watch_command
from benchmarks.textbook import run_textbook_drap
from drapsweep.pipeline import open_study
from drapsweep.pipeline.report.tables.formats import Table

_RELAXATIONS = "range(0.2,0.95,0.1)"  # eight values
_TEXTBOOK_RUNS = 4
_CASES = {
    "8 relaxations × 100 trials": f"relaxation={_RELAXATIONS} trials=100",
    "6 algorithms × 100 trials": "study=paper trials=100",
    "DRAP at 5 noise levels × 100 trials": "noise.snr_db=0,10,20,30,40 trials=100",
    "DRAP alone × 400 trials": "trials=400",
}
_SMALL_CASES = {
    "8 relaxations × 500 trials": f"relaxation={_RELAXATIONS} trials=500",
    "6 algorithms × 500 trials": "study=paper trials=500",
    "DRAP alone × 2,500 trials": "trials=2500",
}


def time_textbook_runs() -> None:
    """Solve one stack several times with textbook NumPy, and print the seconds that the solves alone take."""
    problem = make_simulator().stack(0).problem
    began = time.perf_counter()
    for _ in range(_TEXTBOOK_RUNS):
        run_textbook_drap(problem, [0.45] * 100 + [0] * 20)
    print(time.perf_counter() - began)


def _measure_textbook_rate() -> float:
    """Return the runs per second of two processes that solve with textbook NumPy at the same time."""
    command = [sys.executable, "-c", "from benchmarks.study import time_textbook_runs; time_textbook_runs()"]
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(2)]
    return sum(_TEXTBOOK_RUNS / float(process.communicate()[0]) for process in processes)


def _measure_multirun_rate(folder: Path) -> float:
    """Return the runs per second of a Hydra multirun of the textbook solver, on two joblib workers."""
    arguments = [f"+relaxation={_RELAXATIONS}", "+trial=range(4)", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    seconds = watch_command(
        [sys.executable, "-m", "benchmarks.multirun", "-m", *arguments, f"hydra.sweep.dir={folder}"]
    ).seconds
    return len(list(folder.glob("*/error.txt"))) / seconds


class StudyCost(NamedTuple):
    """The time and the memory that one `drapsweep run` command used."""

    usage: CommandUsage
    runs: int
    busy_seconds: float  # the time that the workers were busy, summed over the workers
    solve_seconds: float  # the sum of the `seconds` variable over the runs


def measure_study(*arguments: str) -> StudyCost:
    """Run `drapsweep run` with these arguments in a temporary folder, and return what it used."""
    with tempfile.TemporaryDirectory() as scratch:
        usage = watch_command([*DRAPSWEEP, "run", *arguments, f"output={scratch}"], Path(scratch))
        results = open_study(scratch)
    (invocation,) = results.attrs["invocations"]
    return StudyCost(usage, invocation["runs"], invocation["worker_seconds"], float(results["seconds"].sum()))


def _make_throughput_table() -> Table:
    """Return the table of runs per second.

    The machine's speed drifts, so each study is compared with the mean of the textbook solver's rates just before and
    just after it.
    """
    textbook_rates = [_measure_textbook_rate()]

    def compare_with_textbook(rate: float) -> list[str]:
        textbook_rates.append(_measure_textbook_rate())
        return [f"{rate:.2f}", f"{rate / statistics.mean(textbook_rates[-2:]):.1f}"]

    rows = []
    if peers.is_installed("hydra_plugins") and peers.is_installed("hydra_plugins.hydra_joblib_launcher"):
        with tempfile.TemporaryDirectory() as scratch:
            rows.append(
                [
                    "Hydra multirun with joblib and textbook NumPy",
                    *compare_with_textbook(_measure_multirun_rate(Path(scratch))),
                    "",
                    "",
                ]
            )
    for name, case in _CASES.items():
        cost = measure_study(*case.split(), "cluster.workers=2")
        rates = compare_with_textbook(cost.runs / cost.usage.seconds)
        rows.append(
            [name, *rates, f"{1 - cost.solve_seconds / cost.busy_seconds:.1%}", f"{max(cost.usage.worker_mb):.0f}"]
        )
    rows.insert(
        0, ["textbook NumPy on two cores, solving only", f"{statistics.median(textbook_rates):.2f}", "1", "", ""]
    )
    header = [
        "study",
        "runs/s",
        "rate / textbook NumPy",
        "workers' time outside the solve",
        "worker's peak memory (MB)",
    ]
    return Table("Throughput of studies on two workers, including start-up", header, rows, 1)


def _make_small_stack_table() -> Table:
    rows = []
    for name, case in _SMALL_CASES.items():
        cost = measure_study(*case.split(), "optics.size=64", "cluster.workers=2")
        outside = cost.busy_seconds - cost.solve_seconds
        times = (f"{1e3 * seconds / cost.runs:.1f}" for seconds in (cost.solve_seconds, outside))
        rows.append([name, *times, f"{outside / cost.busy_seconds:.1%}"])
    header = ["study", "in the solve (ms)", "outside the solve (ms)", "share outside the solve"]
    return Table("A worker's time for one run on a 5 × 64 × 64 stack", header, rows, 1)


def make_tables() -> Iterator[Table]:
    yield _make_throughput_table()
    yield _make_small_stack_table()
