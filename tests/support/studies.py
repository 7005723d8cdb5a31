"""Running the real command, and watching what it leaves."""

import hashlib
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
import zarr

ROOT = Path(__file__).parents[2]
SMALL = ["optics.size=64", "iterations=10", "polish=2"]
COMMAND = [sys.executable, "-c", "import sys; from drapsweep.pipeline.cli import main; sys.exit(main())"]


def started(*words, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return psutil.Popen([*COMMAND, *map(str, words)], text=True, start_new_session=True, **pipes | options)


def wait_until(condition, seconds=120, pause=0.05):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(pause)
    return found


def done(output):
    """The finished runs, as plain Zarr sees them."""
    store = Path(output, "results.zarr")

    def read():
        return int((zarr.open_array(store / "status", mode="r")[...] == 1).sum()) if store.exists() else 0

    try:
        return read()
    except (ValueError, FileNotFoundError):  # a search has put a wider store in its place meanwhile
        return read()


def alive(processes):
    found = []
    for process in processes:
        try:
            found += [process] * (process.status() != psutil.STATUS_ZOMBIE)
        except psutil.NoSuchProcess:
            continue
    return found


def listening(processes):
    sockets = [each for process in processes for each in process.net_connections()]
    return [each.laddr for each in sockets if each.status == psutil.CONN_LISTEN]


def assert_same_results(one, other):
    """However they were asked for, and however long they took."""
    xr.testing.assert_equal(*(each.drop_vars(["seconds", "run_settings"]) for each in (one, other)))


def with_errors(results, errors):
    """The study with other phase errors, in the dataset's shape and for any number of trials. ∞ is a failed run."""
    trials = errors.shape[-1]
    results = results.isel(trial=np.zeros(trials, int)).assign_coords(trial=np.arange(trials))
    failed = np.isinf(errors)
    return results.assign(
        run_trial=results.trial.broadcast_like(results.status),
        phase_error=results.phase_error.copy(data=np.where(failed, np.nan, errors)),
        status=results.status.copy(data=np.where(failed, 2, 1)),
    )


def computed(results):
    """How many runs each invocation did."""
    return [invocation["runs"] for invocation in results.attrs["invocations"]]


def snapshot(folder):
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in Path(folder).rglob("*") if path.is_file()}


def own_algorithm(folder, source, name="mine", more=""):
    """Write a user's algorithm, whose function is `mine`, and return the words that find it."""
    (folder / "algorithm").mkdir(parents=True, exist_ok=True)
    (folder / "algorithm" / f"{name}.yaml").write_text(f"_target_: their_code.mine\n{more}", "utf-8")
    (folder / "their_code.py").write_text(textwrap.dedent(source))
    return ["--config-dir", str(folder)]


def slow_algorithm(folder, seconds=0.1):
    """DRAP, slow enough to be interrupted until the file `hurry` appears."""
    source = f"""
        import os, time
        def mine(iteration):
            if iteration == 1 and not os.path.exists({str(folder / "hurry")!r}):
                time.sleep({seconds})
            return 1, 1.45, -0.45, -0.45, 0.45
    """
    return [*own_algorithm(folder, source), "algorithm=mine"]


def identities(cells):
    """Return what each cell of a table computes."""
    return [tuple(spec.identity for spec in cells.specs(cell)) for cell in range(len(cells))]
