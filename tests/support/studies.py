"""Helpers that run the real command, write users' algorithms, and inspect a study's processes and results."""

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


def start_command(*arguments, **options):
    """Start the command in a session of its own, with its output piped, and return the process."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return psutil.Popen([*COMMAND, *map(str, arguments)], text=True, start_new_session=True, **pipes | options)


def wait_until(condition, seconds=120, pause=0.05):
    """Poll `condition` until it returns a true value, and return that value. Fail after `seconds`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"The condition was not met within {seconds} s."
        time.sleep(pause)
    return value


def count_finished_runs(output):
    """Return the number of finished runs in an output folder, read with Zarr alone."""
    store = Path(output, "results.zarr")

    def read():
        return int((zarr.open_array(store / "status", mode="r")[...] == 1).sum()) if store.exists() else 0

    try:
        return read()
    except (ValueError, FileNotFoundError):  # a search has replaced the store with a wider one during the read
        return read()


def living_processes(processes):
    """Return the processes that still exist and are not zombies."""
    living = []
    for process in processes:
        try:
            living += [process] * (process.status() != psutil.STATUS_ZOMBIE)
        except psutil.NoSuchProcess:
            continue
    return living


def listening_addresses(processes):
    """Return the addresses on which the processes listen."""
    sockets = [each for process in processes for each in process.net_connections()]
    return [each.laddr for each in sockets if each.status == psutil.CONN_LISTEN]


def assert_same_results(one, other):
    """Assert that two datasets are equal, apart from `seconds` and `run_settings`."""
    xr.testing.assert_equal(*(each.drop_vars(["seconds", "run_settings"]) for each in (one, other)))


def with_errors(results, errors):
    """Return the results with their phase errors replaced by `errors`, in which ∞ stands for a failed run.

    `errors` has the dataset's shape, except that it may have any number of trials.
    """
    trials = errors.shape[-1]
    results = results.isel(trial=np.zeros(trials, int)).assign_coords(trial=np.arange(trials))
    failed = np.isinf(errors)
    return results.assign(
        run_trial=results.trial.broadcast_like(results.status),
        phase_error=results.phase_error.copy(data=np.where(failed, np.nan, errors)),
        status=results.status.copy(data=np.where(failed, 2, 1)),
    )


def runs_per_invocation(results):
    """Return the number of runs that each invocation of the study computed."""
    return [invocation["runs"] for invocation in results.attrs["invocations"]]


def snapshot(folder):
    """Return the SHA-256 digest of each file under the folder, by path."""
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in Path(folder).rglob("*") if path.is_file()}


def write_algorithm(folder, source, name="mine", more=""):
    """Write a user's algorithm, and return the arguments that put it on the search path.

    `source` must define a function `mine`. `more` is appended to the algorithm's YAML file.
    """
    (folder / "algorithm").mkdir(parents=True, exist_ok=True)
    (folder / "algorithm" / f"{name}.yaml").write_text(f"_target_: their_code.mine\n{more}", "utf-8")
    (folder / "their_code.py").write_text(textwrap.dedent(source))
    return ["--config-dir", str(folder)]


def write_slow_algorithm(folder, seconds=0.1):
    """Write a DRAP that is slow enough to be interrupted, and return the arguments that select it.

    Each run sleeps for `seconds`, unless the folder has a file named `hurry`.
    """
    source = f"""
        import os, time
        def mine(iteration):
            if iteration == 1 and not os.path.exists({str(folder / "hurry")!r}):
                time.sleep({seconds})
            return 1, 1.45, -0.45, -0.45, 0.45
    """
    return [*write_algorithm(folder, source), "algorithm=mine"]


def identities(cells):
    """Return the identities of each cell's method and condition, which say what the cell computes."""
    return [tuple(spec.identity for spec in cells.specs(cell)) for cell in range(len(cells))]
