"""A backlog that grows as a stopping rule asks for more trials.

The rule examines the results at a series of interim analyses. After each, it says how many trials each cell (one method
under one condition) needs. A run is "due" once the rule has asked for it, and a cell is "open" while the rule may ask
for more.

Workers never wait for a decision. When no run is due, they get the runs that the next analyses may ask for. The results
of those runs are held in memory, and reach the store only once they are due. So what the store holds does not depend on
the number or the speed of the workers.
"""

from typing import Protocol

import numpy as np

from drapsweep.pipeline.execution.backlog import Backlog, RunGroup
from drapsweep.pipeline.execution.write_buffer import CELL, TRIAL, WriteBuffer
from drapsweep.pipeline.store.results import is_finished
from drapsweep.pipeline.study.records import Records
from drapsweep.pipeline.study.settings import StopReason
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Array, Mask, RealArray


class TrialAllocator(Protocol):
    """The interface of a stopping rule, which decides how many trials each cell gets.

    Its arrays have one value for each cell of the store.
    """

    metric: str  # the name of the variable that the rule decides on

    @property
    def needed(self) -> Array:
        """The number of trials that are due in each cell."""

    @property
    def reasons(self) -> Array:
        """The `StopReason` of each cell. A cell that is OPEN may need more trials."""

    def next_analysis_after(self, trials: Array) -> Array:
        """Return the number of trials at the interim analysis that follows one at `trials`."""

    def advance(self, values: RealArray, failed: Mask, finished: Array) -> None:
        """Carry out every interim analysis for which the results are there.

        `values` (of the metric) and `failed` are cells × trials. `finished` is the number of trials that each cell has
        finished without a gap, counting from its first.
        """


def _runs_between(first: Array, last: Array) -> Array:
    """Return rows of (cell, trial) for each cell's trials from `first[cell]` up to, but not including, `last[cell]`."""
    counts = np.maximum(last - first, 0)
    cells = np.repeat(np.arange(len(counts)), counts)
    # Each run's offset from its cell's first run. Counts of [2, 3] give [0, 1, 0, 1, 2].
    offsets = np.arange(len(cells)) - np.repeat(counts.cumsum() - counts, counts)
    return np.column_stack([cells, first[cells] + offsets])


def _as_index(runs: Array) -> tuple[Array, Array]:
    """Convert rows of (cell, trial) to an index into an array of cells × trials."""
    return runs[:, CELL], runs[:, TRIAL]


def _select_runs(run_group: RunGroup, records: Records, chosen: Mask) -> tuple[RunGroup, Records]:
    return run_group.select(chosen), {name: values[chosen] for name, values in records.items()}


def _count_leading_finished(finished: Mask) -> Array:
    """Return the number of trials that each cell has finished before its first unfinished one."""
    return np.asarray(np.where(finished.all(axis=1), finished.shape[1], finished.argmin(axis=1)))


class AdaptiveBacklog(Backlog):
    """A backlog whose runs a stopping rule chooses, and which lets workers solve ahead of its decisions."""

    is_open_ended = True

    def __init__(self, buffer: WriteBuffer, wanted: Mask, allocator: TrialAllocator, values: RealArray) -> None:
        """Start from the stored results. `values` holds the rule's metric for the stored cells × trials."""
        tried = is_finished(buffer.status) & ~buffer.unsolved
        self._finished = (buffer.status == Status.DONE) & ~buffer.missing_values
        # A run that has failed or is missing a variable is due, wherever the rule stops.
        super().__init__(buffer, wanted & tried)
        self._allocator = allocator
        self._values = np.where(self._finished, values, np.nan)
        self._failed = np.zeros(wanted.shape, bool)
        self._leading_finished = _count_leading_finished(self._finished)
        self._due = tried
        self._untaken = wanted & ~tried  # the runs that are neither queued, nor with a worker, nor finished
        self._optional = self._untaken.copy()  # the runs that the rule decides on
        self._optional_left = np.count_nonzero(self._optional, axis=1)  # for each cell, the optional runs not yet due
        self._needed = np.zeros(len(wanted), int)  # for each cell, the number of trials that are due
        self._horizon = self._needed.copy()  # for each cell, the number of trials up to which runs have been queued
        self._open = np.ones(len(wanted), bool)  # the cells that may need more trials
        self._held: list[tuple[RunGroup, Records]] = []  # finished runs that are not due yet
        self._has_new_results = True  # whether results have arrived since the rule last saw them
        self.update_needed_runs()

    @property
    def max_runs_left(self) -> int:
        return self.outstanding + int(self._optional_left[self._open].sum())

    def _queue(self, runs: Array) -> None:
        """Add runs to the queue, except those that are already queued, with a worker or finished."""
        runs = runs[self._untaken[_as_index(runs)]]
        self._untaken[_as_index(runs)] = False
        self.unsent += len(runs)
        self._ready.extend(RunGroup(block, part) for block, part in self._buffer.group_by_block(runs))

    def _queue_ahead(self) -> None:
        """Refill an empty queue with the runs that the open cells may need for their next interim analyses."""
        while not self.unsent:
            horizon = np.maximum(self._horizon, self._needed)
            self._horizon = np.where(self._open, self._allocator.next_analysis_after(horizon), horizon)
            if (self._horizon <= horizon).all():
                return
            self._queue(_runs_between(horizon, self._horizon))

    def take(self) -> RunGroup | None:
        """Remove and return the runs of the next batch, without those that a stopped cell no longer needs."""
        while True:
            self._queue_ahead()
            run_group = super().take()
            if run_group is None:
                return None
            is_useful = self._due[_as_index(run_group.runs)] | self._open[run_group.runs[:, CELL]]
            # A run is of no use if its cell has stopped since it was queued. It is queued again if the cell reopens.
            self._untaken[_as_index(run_group.runs[~is_useful])] = True
            if is_useful.any():
                return run_group.select(is_useful)

    def accept(self, run_group: RunGroup, records: Records) -> None:
        index = _as_index(run_group.runs)
        self._finished[index] = True
        self._failed[index] = records["status"] == Status.FAILED
        self._values[index] = records[self._allocator.metric]
        cells = np.unique(run_group.runs[:, CELL])
        self._leading_finished[cells] = _count_leading_finished(self._finished[cells])
        self._has_new_results = True
        self._record_or_hold(run_group, records)

    def _record_or_hold(self, run_group: RunGroup, records: Records) -> None:
        """Pass the records of due runs to the write buffer, and hold the others in memory."""
        due = self._due[_as_index(run_group.runs)]
        if due.any():
            super().accept(*_select_runs(run_group, records, due))
        if not due.all():
            self._held.append(_select_runs(run_group, records, ~due))

    def update_needed_runs(self) -> None:
        """Show the rule the new results, queue the runs that it asks for, and pass on held results that are now due."""
        if not self._has_new_results:
            return
        self._has_new_results = False
        self._allocator.advance(self._values, self._failed, self._leading_finished)
        self._open = self._allocator.reasons == StopReason.OPEN
        needed = self._allocator.needed.copy()
        runs = _runs_between(self._needed, needed)
        runs = runs[self._optional[_as_index(runs)]]
        self._needed = needed
        if not len(runs):
            return
        self._due[_as_index(runs)] = True
        self.outstanding += len(runs)
        self._optional_left -= np.bincount(runs[:, CELL], minlength=len(needed))
        self._queue(runs)
        held = self._held
        self._held = []
        for run_group, records in held:
            if self._due[_as_index(run_group.runs)].any():
                self._record_or_hold(run_group, records)
            else:
                self._held.append((run_group, records))
