"""The program that a queued worker job runs. It keeps Dask workers running until their scheduler is gone."""

import argparse
import signal
import sys
import time
from pathlib import Path

from drapsweep.pipeline.cluster.processes import WorkerProcesses
from drapsweep.pipeline.errors import StudyError

_POLL_SECONDS = 0.2  # the time between checks on the worker processes


def _read_key(file: Path | None) -> str:
    """Read the study's TLS key from a file, or from standard input if `file` is None."""
    if file is None:
        return sys.stdin.read()
    try:
        return file.read_text()
    except OSError as error:
        raise StudyError(
            f"The study's key {file} cannot be read here ({error.strerror}): "
            "set cluster.key_folder to a folder that the nodes share."
        ) from None


def _run_workers(address: str, key: str, count: int, name: str) -> None:
    """Run `count` workers, and replace any that die, until one of them finds that the scheduler is gone."""
    workers = WorkerProcesses(address, key, count, name)
    try:
        while not workers.has_lost_the_scheduler:
            time.sleep(_POLL_SECONDS)
            workers.maintain(set())  # a job cannot see which of its workers are connected
    finally:
        workers.cancel()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address", help="The address of the Dask scheduler.")
    parser.add_argument("--name", required=True, help="The job's name, with which each worker's name begins.")
    parser.add_argument("--workers", type=int, required=True, help="The number of workers to run.")
    parser.add_argument(
        "--key-file", type=Path, help="The file with the study's TLS key. By default, it is read from standard input."
    )
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _run_workers(arguments.address, _read_key(arguments.key_file), arguments.workers, arguments.name)
    except StudyError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit("The queue has ended the job.")


if __name__ == "__main__":
    main()
