"""A benchmark of the pipeline alone, on studies of 100,000 and 1,000,000 runs whose solves only draw random numbers."""

import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from drapsweep.pipeline.study.variables import Status
from drapsweep.pipeline.worker.batch import Batch, BatchOutcome, OnBegin

SWEEP = ["algorithm=raar,drap", "relaxation=range(0.1,1.05,0.1)", "noise.snr_db=0,10,20,30,40"]
CELLS = 100  # the number of cells in SWEEP: 2 algorithms × 10 relaxations × 5 noise levels


def make_random_records(batch: Batch, on_begin: OnBegin) -> BatchOutcome:
    """Return full-sized records of random numbers instead of solving the batch.

    Random numbers compress no better than real results, so the store is not unrealistically small.
    """
    began = time.perf_counter()
    rng = np.random.default_rng(batch.runs[0])
    records = batch.variables.empty_records((len(batch.runs),))
    for values in records.values():
        if values.dtype.kind == "f":
            rng.random(dtype=values.dtype, out=values)
    records["iterations_used"][:] = 100
    records["status"][:] = Status.DONE
    return BatchOutcome(records, len(batch.runs), time.perf_counter() - began)


def run_driver(arguments: list[str]) -> None:
    """Run the study that these `key=value` arguments describe, with `make_random_records` in place of the solver."""
    from drapsweep.pipeline.config.study import load_study
    from drapsweep.pipeline.execution.session import open_session

    with open_session(load_study(arguments)) as session:
        session.compute(session.wanted, "benchmarks.scale:make_random_records")


def _measure_study(runs: int, output: Path) -> dict[str, str]:
    """Run a study, repeat the command on the finished store, and make a report. Return the table's column."""
    from benchmarks.harness import DRAPSWEEP, watch_command

    arguments = [*SWEEP, "cluster.workers=2", f"trials={runs // CELLS}", f"output={output}"]
    run = watch_command([sys.executable, "-m", "benchmarks.scale", *arguments], output)
    file_sizes = [path.stat().st_size for path in output.rglob("*") if path.is_file()]
    repeated = watch_command([*DRAPSWEEP, "run", *arguments])
    report = watch_command([*DRAPSWEEP, "report", str(output)])
    return {
        "time of all runs (s)": f"{run.seconds:.1f}",
        "runs/s after the first result": f"{runs / (run.seconds - run.first_result_seconds):,.0f}",
        "peak memory of the driver and scheduler (MB)": f"{run.peak_mb:.0f}",
        "number of files": f"{len(file_sizes):,}",
        "size on disk (MB)": f"{sum(file_sizes) / 1e6:,.0f}",
        "time to repeat the command, which verifies the checksums (s)": f"{repeated.seconds:.1f}",
        "time of the report (s)": f"{report.seconds:.1f}",
        "peak memory of the report (MB)": f"{report.peak_mb:.0f}",
    }


def make_tables() -> Iterator[object]:
    # Imported here, because the workers import this module and should not load pandas.
    from drapsweep.pipeline.report.tables.formats import Table

    with tempfile.TemporaryDirectory() as scratch:
        small, large = (_measure_study(runs, Path(scratch, str(runs))) for runs in (100_000, 1_000_000))
    rows = [[name, small[name], large[name]] for name in small]
    yield Table("Cost of the pipeline alone, on two workers", ["", "100,000 runs", "1,000,000 runs"], rows, 1)


if __name__ == "__main__":
    run_driver(sys.argv[1:])
