"""A hundred thousand and a million runs, with a trivial solve, so that only the pipeline is measured."""

import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from drapsweep.pipeline.study.variables import Status
from drapsweep.pipeline.worker.batch import Batch, OnBegin, Outcome

SWEEP = ["algorithm=raar,drap", "relaxation=range(0.1,1.05,0.1)", "noise.snr_db=0,10,20,30,40"]
CELLS = 100  # of that sweep


def random_records(batch: Batch, on_begin: OnBegin) -> Outcome:
    """Full-sized records of noise, which compress no better than real ones."""
    began = time.perf_counter()
    rng = np.random.default_rng(batch.runs[0])
    records = batch.variables.blank((len(batch.runs),))
    for values in records.values():
        if values.dtype.kind == "f":
            rng.random(dtype=values.dtype, out=values)
    records["iterations_used"][:] = 100
    records["status"][:] = Status.DONE
    return Outcome(records, len(batch.runs), time.perf_counter() - began)


def drive(words: list[str]) -> None:
    from drapsweep.pipeline.config.study import load_study
    from drapsweep.pipeline.execution.session import open_session

    with open_session(load_study(words)) as session:
        session.compute(session.wanted, "benchmarks.scale:random_records")


def _measure(runs: int, output: Path) -> dict[str, str]:
    from benchmarks.harness import DRAPSWEEP, watched

    words = [*SWEEP, "cluster.workers=2", f"trials={runs // CELLS}", f"output={output}"]
    run = watched([sys.executable, "-m", "benchmarks.scale", *words], output)
    files = [path.stat().st_size for path in output.rglob("*") if path.is_file()]
    again = watched([*DRAPSWEEP, "run", *words])
    report = watched([*DRAPSWEEP, "report", str(output)])
    return {
        "all runs, s": f"{run.seconds:.1f}",
        "runs/s from the first result on": f"{runs / (run.seconds - run.first_result):,.0f}",
        "driver and scheduler, peak MB": f"{run.peak:.0f}",
        "files": f"{len(files):,}",
        "store, MB": f"{sum(files) / 1e6:,.0f}",
        "the same command again, checksums included, s": f"{again.seconds:.1f}",
        "report, s": f"{report.seconds:.1f}",
        "report, peak MB": f"{report.peak:.0f}",
    }


def tables() -> Iterator[object]:
    from drapsweep.pipeline.report.tables.formats import Table  # workers import this module, and need no pandas

    with tempfile.TemporaryDirectory() as scratch:
        small, large = (_measure(runs, Path(scratch, str(runs))) for runs in (100_000, 1_000_000))
    yield Table(
        "Scale", ["", "100,000 runs", "1,000,000 runs"], [[name, small[name], large[name]] for name in small], 1
    )


if __name__ == "__main__":
    drive(sys.argv[1:])
