"""The function that Dask runs. It is sent by value, so it can run, and say so, where drapsweep is missing."""

from collections.abc import Callable

SOLVE = "drapsweep.pipeline.worker.batch:solve_batch"
SOLVE_GUARDED = "drapsweep.pipeline.worker.guard:solve_guarded"


def task_function() -> Callable[[str, str, bytes], bytes | str]:
    """It returns the pickled outcome, or as text what is wrong with the worker. The scheduler sees only bytes."""

    def drapsweep_batch(version: str, function: str, batch: bytes) -> bytes | str:
        import importlib
        import pickle
        import pkgutil
        import socket
        import sys

        worker = f"The worker on {socket.gethostname()} ({sys.executable})"
        try:
            theirs = importlib.import_module("drapsweep.pipeline.versions").version()
            if theirs != version:
                return f"{worker} has drapsweep {theirs}, but this is {version}"
            solve = pkgutil.resolve_name(function)
        except ImportError as error:
            return f"{worker} cannot import drapsweep ({error})"
        return pickle.dumps(solve(pickle.loads(batch)), protocol=5)

    return drapsweep_batch
