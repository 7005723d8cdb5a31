"""The runs still to be sent out. They are cut into batches, and packed, only as workers become free."""

import dataclasses
import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.execution.write_buffer import CELL, TRIAL, WriteBuffer
from drapsweep.pipeline.store.blocks import Block, BlockGrid
from drapsweep.pipeline.study.records import Records
from drapsweep.pipeline.study.settings import MethodSpec
from drapsweep.pipeline.worker.batch import Batch
from drapsweep.solver.arrays import Array, Mask

_BATCH_SECONDS = 1.5  # Dask's 2 ms a task are then nothing, and a lost batch is little
_TASKS_A_SECOND = 50  # the most that the scheduler is to get, so batches are longer where there are many workers
_TASKS_A_SECOND_AT_THE_END = 75
_TASKS_PER_WORKER = 2  # one to run and one that waits
_MAX_BATCH = 1024
_MAX_GROWTH = 8  # from one batch to the next, in case the first runs were unusually quick
_SHORTEST_RUN = 1e-9  # seconds


@dataclass(frozen=True)
class Work:
    """Some runs of one block, on their way to a worker."""

    block: Block
    runs: Array  # rows of (cell, trial)
    deaths: int = 0  # of workers that held it

    def part(self, runs: slice | Mask) -> "Work":
        return dataclasses.replace(self, runs=self.runs[runs])


class Backlog:
    is_open_ended = False  # whether results decide how many runs there will be

    def __init__(self, buffer: WriteBuffer, wanted: Mask) -> None:
        self._buffer = buffer
        self._wanted = wanted
        counts = {block: len(buffer.to_do(block, wanted)) for block in buffer.grid.blocks}
        self._blocks = deque(block for block, count in counts.items() if count)
        self._ready: deque[Work] = deque()
        self.unsent = sum(counts.values())
        self.outstanding = self.unsent  # the runs that are due, and not yet in the buffer
        self.workers = 1
        self._run_seconds = math.inf  # until the first runs have been timed
        self._size = 1
        self._taken = 0  # batches

    @property
    def most_left(self) -> int:
        return self.outstanding

    def accept(self, work: Work, records: Records) -> None:
        self._buffer.record(work.block, work.runs, records)
        self.outstanding -= len(work.runs)

    def reconsider(self) -> None:
        """Once the results at hand have been accepted."""

    @property
    def slots(self) -> int:
        """The batches to keep in flight."""
        return _TASKS_PER_WORKER * self.workers

    @property
    def batch_seconds(self) -> float:
        return max(_BATCH_SECONDS, self.workers / _TASKS_A_SECOND)

    @property
    def is_timed(self) -> bool:
        return math.isfinite(self._run_seconds)

    def timed(self, seconds_per_run: float) -> None:
        self._run_seconds = max(seconds_per_run, _SHORTEST_RUN)
        fitting = self.batch_seconds / self._run_seconds
        largest = min(_MAX_BATCH, _MAX_GROWTH * self._size)
        self._size = int(np.clip(fitting, 1, largest))

    def put_back(self, work: Work) -> None:
        if len(work.runs):
            self._ready.appendleft(work)
            self.unsent += len(work.runs)

    def _fitting_size(self) -> int:
        """Batches shrink towards the end, so that all workers finish together, but not so far as to swamp Dask.

        The workers' first batches grow from one to the next, or all would come back at the same moment, each time.
        """
        least = int(self.workers / _TASKS_A_SECOND_AT_THE_END / self._run_seconds)
        size = min(self._size, max(least, self.unsent // self.slots))
        return max(1, size * min(self._taken + 1, self.workers) // self.workers)

    def take(self) -> Work | None:
        """The next batch, if there is one."""
        if not self.unsent:
            return None
        if not self._ready:
            block = self._blocks.popleft()
            self._ready.append(Work(block, self._buffer.to_do(block, self._wanted)))
        work = self._ready.popleft()
        size = len(work.runs)
        if not work.deaths:  # the driver cuts the work of dead workers itself
            # Equal parts: a short last one would come back long before the others, and keep its block open.
            parts = math.ceil(size / self._fitting_size())
            size = self._where_least_is_shared(work, math.ceil(size / parts))
        self._taken += 1
        self.unsent -= len(work.runs)
        self.put_back(work.part(slice(size, None)))
        return work.part(slice(size))

    def _where_least_is_shared(self, work: Work, size: int) -> int:
        """Return a size near this one that ends with a scene, or else with a stack. Shared steps are never parted."""
        if size >= len(work.runs):
            return size
        cells = self._buffer.grid.cells
        runs = work.runs
        parted = np.diff(runs[:, TRIAL]) != 0
        for shared in (cells.scene, cells.condition, cells.prefix):
            parted |= np.diff(shared[runs[:, CELL]]) != 0
            ends = np.append(1 + np.flatnonzero(parted), len(runs))
            nearest = int(ends[np.argmin(np.abs(ends - size))])
            if abs(nearest - size) <= size // 2:
                break
        return nearest


def _on_requested_backend(study: Study, method: MethodSpec) -> MethodSpec:
    backend = study.sweep.fixed.get("backend", method.options.backend)
    if backend == method.options.backend:
        return method
    return MethodSpec(method.algorithm, dataclasses.replace(method.options, backend=backend))


def batch_of(study: Study, grid: BlockGrid, runs: Array) -> Batch:
    """The settings are the store's, which may be wider than the study. The code and the files are the study's."""
    sweep = grid.sweep
    method = grid.cells.method[runs[:, CELL]]
    condition = grid.cells.condition[runs[:, CELL]]
    methods = {index: _on_requested_backend(study, grid.cells.methods[index]) for index in np.unique(method).tolist()}
    conditions = {index: grid.cells.conditions[index] for index in np.unique(condition).tolist()}
    files = {choice.parameters.get("file") for spec in conditions.values() for choice in spec.choices.values()}
    arrays = {name: array for name, array in study.attachments.arrays.items() if name in files}
    return Batch(
        runs=np.column_stack([method, condition, sweep.first_trial + runs[:, TRIAL]]),
        methods=methods,
        conditions=conditions,
        stored=sweep.stored,
        variables=sweep.variables,
        computed=tuple(filter(study.sweep.computes, sweep.variables.ours)),
        attachments=dataclasses.replace(study.attachments, arrays=arrays),
        metrics=tuple(study.sweep.metrics.values()),
        timeout=study.options.timeout,
    )
