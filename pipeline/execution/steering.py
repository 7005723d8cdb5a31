"""A backlog that grows as a stopping rule asks for more trials.

Workers never wait for a decision: when nothing is due, they get the runs that the next looks may ask for. Those are
held in memory, and reach the store only once they are due, so what it holds does not depend on the workers.
"""

from typing import Protocol

import numpy as np

from drapsweep.pipeline.execution.backlog import Backlog, Work
from drapsweep.pipeline.execution.write_buffer import CELL, TRIAL, WriteBuffer
from drapsweep.pipeline.store.results import is_finished
from drapsweep.pipeline.study.records import Records
from drapsweep.pipeline.study.settings import Reason
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Array, Mask, RealArray


class Steering(Protocol):
    """Its arrays have a value for each of the store's cells."""

    metric: str

    @property
    def needed(self) -> Array:
        """The trials that are due."""

    @property
    def reasons(self) -> Array:
        """A cell that is OPEN may need more."""

    def look_after(self, trials: Array) -> Array:
        """The trials at the next look."""

    def advance(self, values: RealArray, failed: Mask, finished: Array) -> None:
        """Decide all that can be decided."""


def _between(first: Array, last: Array) -> Array:
    """The runs of each cell from its first trial up to, not including, its last."""
    counts = np.maximum(last - first, 0)
    cells = np.repeat(np.arange(len(counts)), counts)
    places = np.arange(len(cells)) - np.repeat(counts.cumsum() - counts, counts)
    return np.column_stack([cells, first[cells] + places])


def _index(runs: Array) -> tuple[Array, Array]:
    return runs[:, CELL], runs[:, TRIAL]


def _part(work: Work, records: Records, chosen: Mask) -> tuple[Work, Records]:
    return work.part(chosen), {name: values[chosen] for name, values in records.items()}


def _leading(finished: Mask) -> Array:
    return np.asarray(np.where(finished.all(axis=1), finished.shape[1], finished.argmin(axis=1)))


class SteeredBacklog(Backlog):
    is_open_ended = True

    def __init__(self, buffer: WriteBuffer, wanted: Mask, steering: Steering, values: RealArray) -> None:
        """`values` are the stored ones of the steering's metric."""
        tried = is_finished(buffer.status) & ~buffer.unsolved
        self._finished = (buffer.status == Status.DONE) & ~buffer.lacking
        super().__init__(buffer, wanted & tried)  # what failed or lacks a variable is due, wherever the rule stops
        self._steering = steering
        self._values = np.where(self._finished, values, np.nan)
        self._failed = np.zeros(wanted.shape, bool)
        self._without_a_gap = _leading(self._finished)
        self._due = tried
        self._untaken = wanted & ~tried  # neither queued, nor with a worker, nor finished
        self._optional = self._untaken.copy()  # the runs that the rule decides on
        self._left = np.count_nonzero(self._optional, axis=1)  # those of them that are not due
        self._needed = np.zeros(len(wanted), int)
        self._horizon = self._needed.copy()  # the trials up to which runs have been queued
        self._open = np.ones(len(wanted), bool)
        self._held: list[tuple[Work, Records]] = []
        self._has_news = True
        self.reconsider()

    @property
    def most_left(self) -> int:
        return self.outstanding + int(self._left[self._open].sum())

    def _queue(self, runs: Array) -> None:
        runs = runs[self._untaken[_index(runs)]]
        self._untaken[_index(runs)] = False
        self.unsent += len(runs)
        self._ready.extend(Work(block, part) for block, part in self._buffer.by_block(runs))

    def _run_ahead(self) -> None:
        while not self.unsent:
            horizon = np.maximum(self._horizon, self._needed)
            self._horizon = np.where(self._open, self._steering.look_after(horizon), horizon)
            if (self._horizon <= horizon).all():
                return
            self._queue(_between(horizon, self._horizon))

    def take(self) -> Work | None:
        while True:
            self._run_ahead()
            work = super().take()
            if work is None:
                return None
            of_use = self._due[_index(work.runs)] | self._open[work.runs[:, CELL]]
            self._untaken[_index(work.runs[~of_use])] = True  # their cell has stopped since, but may yet go on
            if of_use.any():
                return work.part(of_use)

    def accept(self, work: Work, records: Records) -> None:
        index = _index(work.runs)
        self._finished[index] = True
        self._failed[index] = records["status"] == Status.FAILED
        self._values[index] = records[self._steering.metric]
        cells = np.unique(work.runs[:, CELL])
        self._without_a_gap[cells] = _leading(self._finished[cells])
        self._has_news = True
        self._file(work, records)

    def _file(self, work: Work, records: Records) -> None:
        """Those that are due go to the buffer, and the others are held."""
        due = self._due[_index(work.runs)]
        if due.any():
            super().accept(*_part(work, records, due))
        if not due.all():
            self._held.append(_part(work, records, ~due))

    def reconsider(self) -> None:
        if not self._has_news:
            return
        self._has_news = False
        self._steering.advance(self._values, self._failed, self._without_a_gap)
        self._open = self._steering.reasons == Reason.OPEN
        needed = self._steering.needed.copy()
        runs = _between(self._needed, needed)
        runs = runs[self._optional[_index(runs)]]
        self._needed = needed
        if not len(runs):
            return
        self._due[_index(runs)] = True
        self.outstanding += len(runs)
        self._left -= np.bincount(runs[:, CELL], minlength=len(needed))
        self._queue(runs)
        held = self._held
        self._held = []
        for work, records in held:
            if self._due[_index(work.runs)].any():
                self._file(work, records)
            else:
                self._held.append((work, records))
