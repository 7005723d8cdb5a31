"""The sending of users' data files to the workers that ask for them. The workers' side is in `worker/data_files.py`.

Data that is scattered with Dask stays in the workers' memory and is lost with them, and a worker plug-in stays in the
scheduler's memory. So a file is sent in parts, straight to the disks of the workers that lack it.
"""

import hashlib
import threading
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from distributed import Client

from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.worker import data_files
from drapsweep.pipeline.worker.data_files import AttachedFile, MissingFiles

_PART_BYTES = 8 << 20
_MAX_WORKERS_AT_ONCE = 32  # the scheduler may hold one part in memory for each of them
_MAX_TRANSFERS = 3  # the most times that one worker is sent one file


def _read_parts(file: AttachedFile) -> Iterator[bytes]:
    """Yield a file's content in at least one part. Then raise StudyError if it is not the content that is tracked."""
    digest = hashlib.sha256()
    try:
        with Path(file.path).open("rb") as stream:
            while True:
                part = stream.read(_PART_BYTES)
                digest.update(part)
                yield part
                if len(part) < _PART_BYTES:
                    break
    except OSError as error:
        raise StudyError(
            f"{file.path} can no longer be read ({error.strerror}). What was saved is intact: put the file back, and "
            "run the command again."
        ) from None
    if not digest.hexdigest().startswith(file.fingerprint):
        raise StudyError(
            f"{file.path} changed while the study was running. What was saved used the old content: undo the change, "
            "and run the command again."
        )


class FileSender:
    """A sender of data files, which collects the workers' requests and answers several in one transfer."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._requests: defaultdict[AttachedFile, set[str]] = defaultdict(set)  # the workers' addresses, by file
        self._transfers: Counter[tuple[AttachedFile, str]] = Counter()  # by file and worker
        self._errors: dict[str, Exception] = {}  # the latest error of each worker

    def add_request(self, request: MissingFiles) -> None:
        for file in request.files:
            self._requests[file].add(request.worker)

    def send_requested(self, stop: threading.Event) -> None:
        """Send each requested file to some of the workers that lack it. The others will ask again."""
        while self._requests and not stop.is_set():
            file, asking = self._requests.popitem()
            # A worker may have ended since it asked, or have been sent the file since.
            living = sorted(asking.intersection(self._client.nthreads()))
            lacking = [worker for worker, has in self._run(living, data_files.has_copy, file).items() if not has]
            if lacking:
                self._send(file, lacking[:_MAX_WORKERS_AT_ONCE], stop)

    def _run(self, workers: list[str], function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """Call a function on some workers, and return the answers of those on which it succeeded."""
        if not workers:
            return {}
        answers = self._client.run(function, *arguments, workers=workers, on_error="return")
        self._errors |= {worker: answer for worker, answer in answers.items() if isinstance(answer, Exception)}
        return {worker: answer for worker, answer in answers.items() if not isinstance(answer, Exception)}

    def _count_transfer(self, file: AttachedFile, worker: str) -> None:
        """Raise StudyError if a worker keeps asking for the same file."""
        self._transfers[file, worker] += 1
        if self._transfers[file, worker] <= _MAX_TRANSFERS:
            return
        if error := self._errors.get(worker):
            raise StudyError(
                f"{file.path} cannot be sent to the worker {worker} ({type(error).__name__}: {error}). Check the free "
                "space in the workers' temporary folder."
            )
        raise StudyError(f"The workers' copies of {file.path} keep changing. Your code must only read that file.")

    def _send(self, file: AttachedFile, workers: list[str], stop: threading.Event) -> None:
        for worker in workers:
            self._count_transfer(file, worker)
        transfer = uuid.uuid4().hex
        receiving = workers
        try:
            for part in _read_parts(file):
                receiving = list(self._run(receiving, data_files.receive_part, file, transfer, part))
                if stop.is_set() or not receiving:
                    return
            self._run(receiving, data_files.finish_copy, file, transfer)
        finally:
            living = sorted(set(workers).intersection(self._client.nthreads()))
            self._run(living, data_files.discard_unfinished, file, transfer)
