"""Whole studies, from the command to the table: throughput, the time outside the solve, and memory."""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks import peers
from benchmarks.harness import DRAPSWEEP, Watched, simulator, watched
from benchmarks.textbook import textbook_drap
from drapsweep.pipeline import open_study
from drapsweep.pipeline.report.tables.formats import Table

_RELAXATIONS = "range(0.2,0.95,0.1)"  # eight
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


def textbook_runs() -> None:
    """Prints the seconds that the solves alone take."""
    problem = simulator().stack(0).problem
    began = time.perf_counter()
    for _ in range(_TEXTBOOK_RUNS):
        textbook_drap(problem, [0.45] * 100 + [0] * 20)
    print(time.perf_counter() - began)


def _textbook_rate() -> float:
    command = [sys.executable, "-c", "from benchmarks.study import textbook_runs; textbook_runs()"]
    both = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(2)]
    return sum(_TEXTBOOK_RUNS / float(process.communicate()[0]) for process in both)


def _multirun_rate(folder: Path) -> float:
    words = [f"+relaxation={_RELAXATIONS}", "+trial=range(4)", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    seconds = watched([sys.executable, "-m", "benchmarks.multirun", "-m", *words, f"hydra.sweep.dir={folder}"]).seconds
    return len(list(folder.glob("*/error.txt"))) / seconds


class Spent(NamedTuple):
    seen: Watched
    runs: int
    busy: float  # seconds, of all workers
    solving: float  # the sum of the runs' own `seconds`


def spent_on(*words: str) -> Spent:
    with tempfile.TemporaryDirectory() as scratch:
        seen = watched([*DRAPSWEEP, "run", *words, f"output={scratch}"], Path(scratch))
        results = open_study(scratch)
    (invocation,) = results.attrs["invocations"]
    return Spent(seen, invocation["runs"], invocation["worker_seconds"], float(results["seconds"].sum()))


def _throughput() -> Table:
    """Each is set against the mean of the textbook's rates just before and just after it."""
    textbook = [_textbook_rate()]

    def beside_the_textbook(rate: float) -> list[str]:
        textbook.append(_textbook_rate())
        return [f"{rate:.2f}", f"{rate / statistics.mean(textbook[-2:]):.1f}"]

    rows = []
    if peers.installed("hydra_plugins") and peers.installed("hydra_plugins.hydra_joblib_launcher"):
        with tempfile.TemporaryDirectory() as scratch:
            rows.append(["Hydra multirun, joblib, NumPy", *beside_the_textbook(_multirun_rate(Path(scratch))), "", ""])
    for name, case in _CASES.items():
        spent = spent_on(*case.split(), "cluster.workers=2")
        rates = beside_the_textbook(spent.runs / spent.seen.seconds)
        rows.append([name, *rates, f"{1 - spent.solving / spent.busy:.1%}", f"{max(spent.seen.workers):.0f}"])
    rows.insert(0, ["textbook NumPy on two cores, solving only", f"{statistics.median(textbook):.2f}", "1", "", ""])
    header = ["", "runs/s", "× textbook", "outside the solve", "worker MB"]
    return Table("Studies on two workers, start-up included", header, rows, 1)


def _small_stacks() -> Table:
    rows = []
    for name, case in _SMALL_CASES.items():
        spent = spent_on(*case.split(), "optics.size=64", "cluster.workers=2")
        outside = spent.busy - spent.solving
        times = (f"{1e3 * seconds / spent.runs:.1f}" for seconds in (spent.solving, outside))
        rows.append([name, *times, f"{outside / spent.busy:.1%}"])
    return Table("A run on 5 × 64²", ["", "ms in the solve", "ms outside it", "share outside"], rows, 1)


def tables() -> Iterator[Table]:
    yield _throughput()
    yield _small_stacks()
