"""Whole studies, from the command to the table: throughput, start-up and memory."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks import peers
from benchmarks.harness import DRAPSWEEP, Watched, simulator, watched
from benchmarks.textbook import textbook_drap
from drapsweep.pipeline import open_study
from drapsweep.pipeline.summary.formats import Table

_RELAXATIONS = "range(0.2,0.95,0.1)"  # eight
_TEXTBOOK_RUNS = 4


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


def _study(output: Path, *words: str, cache: Path | None = None) -> tuple[Watched, float, float]:
    """Also the runs a second, and the share of the workers' busy time that was spent in the solver."""
    environment = os.environ | ({"NUMBA_CACHE_DIR": str(cache)} if cache else {})
    seen = watched([*DRAPSWEEP, "run", *words, f"output={output}"], output, environment)
    results = open_study(output)
    (invocation,) = results.attrs["invocations"]
    return seen, invocation["runs"] / seen.seconds, float(results["seconds"].sum()) / invocation["worker_seconds"]


def tables() -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        cold, warm = (
            _study(folder / name, "study=paper", "cluster.workers=2", cache=folder / "cache")[0]
            for name in ("cold", "warm")
        )
        rows = [
            [name, f"{seen.first_result:.1f}", f"{seen.seconds:.1f}"]
            for name, seen in (("the first time", cold), ("with a warm cache", warm))
        ]
        yield Table("study=paper on two workers", ["", "s to the first stored result", "s in all"], rows, 1)

        textbook = _textbook_rate()
        cases = {
            "8 relaxations × 100 trials, two workers": (
                f"relaxation={_RELAXATIONS}",
                "trials=100",
                "cluster.workers=2",
            ),
            "8 relaxations × 40 trials, one worker": (f"relaxation={_RELAXATIONS}", "trials=40", "cluster.workers=1"),
            "6 algorithms × 100 trials, two workers": ("study=paper", "trials=100", "cluster.workers=2"),
            "DRAP alone × 400 trials, two workers": ("trials=400", "cluster.workers=2"),
        }
        found = {name: _study(folder / str(index), *words) for index, (name, words) in enumerate(cases.items())}
        textbook = (textbook + _textbook_rate()) / 2
        rates = {"textbook NumPy on two cores, solving only": textbook}
        if peers.installed(
            "hydra_plugins.hydra_joblib_launcher" if peers.installed("hydra_plugins") else "hydra_plugins"
        ):
            rates["Hydra multirun, joblib, NumPy, two jobs"] = _multirun_rate(folder / "multirun")
        rows = [[name, f"{rate:.2f}", f"{rate / textbook:.1f}", "", ""] for name, rate in rates.items()]
        for name, (seen, rate, share) in found.items():
            rows.append([name, f"{rate:.1f}", f"{rate / textbook:.1f}", f"{share:.1%}", f"{max(seen.workers):.0f}"])
        yield Table("Studies, start-up included", ["", "runs/s", "× textbook", "in the solver", "worker MB"], rows, 1)
