"""The blocks that are being worked on, held in memory between saves."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.store.blocks import Block
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.study.records import Records, is_blank
from drapsweep.pipeline.study.variables import SOLVED, Status
from drapsweep.pipeline.worker.metrics import failed_metric
from drapsweep.solver.arrays import Array, Mask

# The columns of an array of runs.
CELL = 0
TRIAL = 1


@dataclass
class _OpenBlock:
    records: Records
    awaited: int  # runs that could yet be recorded in it
    changed: Mask  # its cells, since it was last written


def _within(block: Block, runs: Array) -> tuple[Array, Array]:
    """Return the index of some of a block's runs into its records."""
    return np.searchsorted(block.cells, runs[:, CELL]), np.searchsorted(block.trials, runs[:, TRIAL])


class WriteBuffer:
    """The status of every run, and the records of the blocks that are being filled. A run is a row of (cell, trial)."""

    def __init__(self, results: Results, to_fill: list[str]) -> None:
        """`to_fill` are the variables to compute for the runs that were done without them."""
        self._results = results
        self.grid = results.grid
        self.status = results.status()
        self.lacking = results.lacking(to_fill, self.status == Status.DONE)
        self._was_unsolved = results.unsolved(self.lacking)
        self.unfilled = ""  # why a run that was done has failed when solved again for those, if one has
        self.rejected: dict[str, dict[tuple[int, int], str]] = {}  # by added metric and run: why the metric failed
        self.to_fill = to_fill
        self._open: dict[Block, _OpenBlock] = {}

    @property
    def unsolved(self) -> Mask:
        """The finished runs that still have only the bound. There are none if the command asks for no solve."""
        return self._was_unsolved & self.lacking

    def _unfinished(self, block: Block) -> Mask:
        """Return the block's runs that are not done, or lack a variable."""
        return np.asarray((self.status[block.runs] != Status.DONE) | self.lacking[block.runs])

    def to_do(self, block: Block, wanted: Mask) -> Array:
        """Return the block's unfinished runs that are wanted, by trial and then by rank."""
        by_rank = np.argsort(self.grid.cells.rank[block.cells])
        trials, places = np.nonzero((wanted[block.runs] & self._unfinished(block))[by_rank].T)
        return np.column_stack([block.cells[by_rank[places]], block.trials[trials]])

    def by_block(self, runs: Array) -> Iterator[tuple[Block, Array]]:
        """Yield any runs block by block, in the order of `to_do`."""
        indices = self.grid.block_of(runs[:, CELL], runs[:, TRIAL])
        order = np.lexsort((self.grid.cells.rank[runs[:, CELL]], runs[:, TRIAL], indices))
        blocks, starts = np.unique(indices[order], return_index=True)
        for block, part in zip(blocks.tolist(), np.split(runs[order], starts)[1:], strict=True):
            yield self.grid.blocks[block], part

    def _opened(self, block: Block) -> _OpenBlock:
        if block not in self._open:
            awaited = np.count_nonzero(self._unfinished(block) & (self.status[block.runs] != Status.SKIPPED))
            self._open[block] = _OpenBlock(self._results.read(block), int(awaited), np.zeros(len(block.cells), bool))
        return self._open[block]

    def record(self, block: Block, runs: Array, records: Records) -> None:
        """Take some runs' records. A run that was solved before keeps its values, and gains only those it may lack."""
        entry = self._opened(block)
        cells, trials = _within(block, runs)
        new = (entry.records["status"][cells, trials] != Status.DONE) | np.isnan(entry.records[SOLVED][cells, trials])
        succeeded = records["status"] == Status.DONE
        for place in np.flatnonzero(~new & ~succeeded):
            reason = records["failure"][place]
            metric = failed_metric(reason)
            if metric in self.to_fill and np.isnan(entry.records[metric][cells[place], trials[place]]):
                self.rejected.setdefault(metric, {})[tuple(runs[place].tolist())] = reason
            else:
                self.unfilled = reason
        for name, values in records.items():
            taken = new
            if name in self._results.provenance.incomplete:
                taken = new | (succeeded & ~is_blank(values, run_axes=1))
            entry.records[name][cells[taken], trials[taken]] = values[taken]
        self.lacking[runs[new | succeeded, CELL], runs[new | succeeded, TRIAL]] = False
        entry.awaited -= len(runs)
        entry.changed[cells] = True

    def save(self, *, only_full: bool = False) -> None:
        """Write the blocks that changed, and let go of those that did not."""
        for block, entry in list(self._open.items()):
            if only_full and entry.awaited > 0:
                continue
            if entry.changed.any():
                self._results.write(block, entry.records, entry.changed)
                self.status[block.runs] = entry.records["status"]
            if not entry.changed.any() or (self.status[block.runs] != Status.PENDING).all():
                del self._open[block]
            entry.changed[:] = False

    def fail(self, reasons: dict[tuple[int, int], str]) -> None:
        """Mark runs that were done as failed, each for its reason, and clear their values."""
        self.save()
        self._open.clear()
        for block, runs in self.by_block(np.array(list(reasons))):
            records = self._results.read(block)
            failed = self.grid.sweep.variables.blank((len(runs),))
            failed["status"][:] = Status.FAILED
            failed["failure"][:] = [reasons[cell, trial] for cell, trial in runs.tolist()]
            for name, values in records.items():
                values[_within(block, runs)] = failed[name]
            # The status comes first here, so that a kill leaves no run that is done and has no values.
            self._results.write(block, {name: records[name] for name in ("failure", "status")})
            self._results.write(block, records)
            self.status[block.runs] = records["status"]
        self.lacking &= self.status == Status.DONE

    def skip(self, among: Mask, unneeded: Mask) -> None:
        """Of the runs `among` some that have not been tried, make the `unneeded` skipped and the others pending."""
        self.save()
        self._open.clear()
        untried = among & ((self.status == Status.PENDING) | (self.status == Status.SKIPPED))
        status = self.status.copy()
        status[untried] = Status.PENDING
        status[untried & unneeded] = Status.SKIPPED
        for block in self.grid.blocks:
            if (status[block.runs] != self.status[block.runs]).any():
                self._results.write(block, {"status": status[block.runs]})
        self.status = status
