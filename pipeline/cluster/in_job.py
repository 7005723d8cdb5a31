"""What a queued job runs: its workers, until their scheduler is gone."""

import argparse
import signal
import sys
import time
from pathlib import Path

from drapsweep.pipeline.cluster.processes import Processes
from drapsweep.pipeline.errors import StudyError

_LOOK_SECONDS = 0.2


def _read_key(file: Path | None) -> str:
    if file is None:
        return sys.stdin.read()
    try:
        return file.read_text()
    except OSError as error:
        raise StudyError(
            f"The study's key {file} cannot be read here ({error.strerror}): "
            "set cluster.key_folder to a folder that the nodes share."
        ) from None


def _keep_workers(address: str, key: str, count: int, name: str) -> None:
    workers = Processes(address, key, count, name)
    try:
        while not workers.has_lost_the_scheduler:
            time.sleep(_LOOK_SECONDS)
            workers.tend(set())
    finally:
        workers.cancel()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address")
    parser.add_argument("--name", required=True)
    parser.add_argument("--workers", type=int, required=True)
    parser.add_argument("--key-file", type=Path, help="without it, the key is on standard input")
    given = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _keep_workers(given.address, _read_key(given.key_file), given.workers, given.name)
    except StudyError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit("The queue has ended the job.")


if __name__ == "__main__":
    main()
