"""The function that Dask runs. It is sent by value, so it can run, and say so, where drapsweep is missing."""

from collections.abc import Callable

SOLVE = "drapsweep.pipeline.worker.batch:solve_batch"
SOLVE_GUARDED = "drapsweep.pipeline.worker.guard:solve_guarded"


def task_function() -> Callable[..., bytes | str]:
    """It returns the pickled outcome, or as text what is wrong with the worker. The scheduler sees only bytes.

    A long run is reported under the `topic`, with the batch's `tag`.
    """

    def drapsweep_batch(function: str, batch: bytes, tag: str, *, version: str, topic: str) -> bytes | str:
        import importlib
        import pickle
        import pkgutil
        import socket
        import sys

        from distributed import get_worker

        worker = f"The worker on {socket.gethostname()} ({sys.executable})"
        try:
            theirs = importlib.import_module("drapsweep.pipeline.versions").version()
            if theirs != version:
                return f"{worker} has drapsweep {theirs}, but this is {version}"
            solve = pkgutil.resolve_name(function)
            looking_out = pkgutil.resolve_name("drapsweep.pipeline.worker.lookout:looking_out")
        except ImportError as error:
            return f"{worker} cannot import drapsweep ({error})"
        log_event = get_worker().log_event
        with looking_out(lambda place, seconds: log_event(topic, (tag, place, seconds))) as on_begin:
            return pickle.dumps(solve(pickle.loads(batch), on_begin), protocol=5)

    return drapsweep_batch
