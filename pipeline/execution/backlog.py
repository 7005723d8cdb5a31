"""The runs still to be sent out, cut into batches only as workers become free."""

import dataclasses
from collections import deque
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.execution.ledger import Ledger
from drapsweep.pipeline.plan.grid import Block
from drapsweep.solver.arrays import Array, Mask

_BATCH_SECONDS = 1.5  # Dask's 2 ms a task are then nothing, and a lost batch is little
_MAX_BATCH = 1024


@dataclass(frozen=True)
class Work:
    block: Block
    runs: Array
    deaths: int = 0  # of workers that held it

    def part(self, runs: slice) -> "Work":
        return dataclasses.replace(self, runs=self.runs[runs])


class Backlog:
    def __init__(self, ledger: Ledger, wanted: Mask) -> None:
        self._ledger, self._wanted = ledger, wanted
        counts = {block: len(ledger.to_do(block, wanted)) for block in ledger.grid.blocks}
        self._blocks = deque(block for block, count in counts.items() if count)
        self._ready: deque[Work] = deque()
        self.total = self.unsent = sum(counts.values())
        self._size = 1  # until the first runs have been timed

    def timed(self, seconds_per_run: float) -> None:
        self._size = int(np.clip(_BATCH_SECONDS / max(seconds_per_run, 1e-9), 1, min(_MAX_BATCH, 8 * self._size)))

    def put_back(self, work: Work) -> None:
        if len(work.runs):
            self._ready.appendleft(work)
            self.unsent += len(work.runs)

    def take(self, slots: int) -> Work:
        """The next batch. Batches shrink towards the end, so that all `slots` finish together."""
        if not self._ready:
            block = self._blocks.popleft()
            self._ready.append(Work(block, self._ledger.to_do(block, self._wanted)))
        work = self._ready.popleft()
        # Work that was on a dead worker goes to a child process, which is slow to start: it is not cut further.
        size = len(work.runs) if work.deaths else max(1, min(self._size, self.unsent // slots))
        # End on a whole stack if one ends nearby, so that it is simulated once.
        nearby = work.runs[: size + size // 2 + 1, 1:]
        ends = np.flatnonzero((nearby[1:] != nearby[:-1]).any(axis=1)) + 1
        if len(ends) and size < len(work.runs):
            size = int(ends[np.argmin(np.abs(ends - size))])
        self.unsent -= len(work.runs)
        self.put_back(work.part(slice(size, None)))
        return work.part(slice(size))
