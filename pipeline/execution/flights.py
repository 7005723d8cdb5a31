"""The batches that are with Dask. Their results are fetched in its own thread, so a slow one holds up no other."""

import asyncio
import contextlib
import functools
import pickle
import queue
import time
import uuid
from collections.abc import Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any, NamedTuple

from distributed import Client, Future

from drapsweep.pipeline.cluster.dask_internals import call_in_event_loop
from drapsweep.pipeline.execution import remote
from drapsweep.pipeline.execution.backlog import Work
from drapsweep.pipeline.versions import version
from drapsweep.pipeline.worker.batch import Batch
from drapsweep.pipeline.worker.lookout import REPORT_SECONDS

_WAIT_SECONDS = 0.1  # for a task to land
_FETCH_SECONDS = 60  # for the result of one that is done
_FETCHED_AT_ONCE = 40  # the others wait on their workers, so a driver that falls behind does not grow

Answer = bytes | str | Exception


class Parcel(NamedTuple):
    work: Work
    function: str  # that solves the batch
    batch: Batch


class Landing(NamedTuple):
    work: Work
    answer: Answer  # the function's, or Dask's error
    seconds: float  # since it was sent


class LongRun(NamedTuple):
    cell: int
    trial: int
    seconds: float


class _Report(NamedTuple):
    place: int  # in the batch
    seconds: float
    received: float


@dataclass
class _Flight:
    future: "Future[bytes | str]"
    work: Work
    sent: float
    report: _Report | None = None


class Flights:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._call_in_loop = functools.partial(call_in_event_loop, client)
        self._function = remote.task_function()
        self._flying: dict[str, _Flight] = {}
        self._landed: queue.SimpleQueue[tuple[str, Answer]] = queue.SimpleQueue()
        self._room = asyncio.Semaphore(_FETCHED_AT_ONCE)
        self._topic = f"drapsweep-{uuid.uuid4().hex}"
        client.subscribe_topic(self._topic, self._note_report)

    def __len__(self) -> int:
        return len(self._flying)

    def send(self, parcels: Sequence[Parcel]) -> None:
        """As one graph, which costs the scheduler little more than one task does."""
        if not parcels:
            return
        tags = [uuid.uuid4().hex for _ in parcels]
        futures = self._client.map(
            self._function,
            [each.function for each in parcels],
            [pickle.dumps(each.batch, protocol=5) for each in parcels],
            tags,
            key=[f"drapsweep-{tag}" for tag in tags],
            pure=False,
            version=version(),
            topic=self._topic,
        )
        for tag, parcel, future in zip(tags, parcels, futures, strict=True):
            self._flying[tag] = _Flight(future, parcel.work, time.monotonic())
            future.add_done_callback(functools.partial(self._call_in_loop, self._fetch, tag))

    async def _fetch(self, tag: str, future: "Future[bytes | str]") -> None:
        answer: Answer
        await self._room.acquire()
        try:
            answer = await asyncio.wait_for(future, _FETCH_SECONDS)
        except asyncio.CancelledError:
            answer = CancelledError()
        except Exception as error:
            answer = error
        self._landed.put((tag, answer))

    def landed(self) -> list[Landing]:
        """It waits a moment for the first."""
        answers = []
        with contextlib.suppress(queue.Empty):
            answers.append(self._landed.get(timeout=_WAIT_SECONDS))
            while True:
                answers.append(self._landed.get_nowait())
        landings = []
        for tag, answer in answers:
            flight = self._flying.pop(tag)
            flight.future.release()
            self._call_in_loop(self._room.release)
            landings.append(Landing(flight.work, answer, time.monotonic() - flight.sent))
        return landings

    def _note_report(self, event: tuple[float, Any]) -> None:
        tag, place, seconds = event[1]
        if flight := self._flying.get(tag):
            flight.report = _Report(place, seconds, time.monotonic())

    def long_runs(self) -> list[LongRun]:
        """Those that their workers are reporting."""
        found = []
        for flight in self._flying.values():
            report = flight.report
            if report and (age := time.monotonic() - report.received) < 2 * REPORT_SECONDS:
                cell, trial = flight.work.runs[report.place].tolist()
                found.append(LongRun(cell, trial, report.seconds + age))
        return found

    def close(self) -> None:
        with contextlib.suppress(Exception):  # Dask raises a bare one if the client has lost its scheduler
            self._client.unsubscribe_topic(self._topic)
            for flight in self._flying.values():
                flight.future.release()
                self._call_in_loop(self._room.release)
