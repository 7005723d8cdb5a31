"""The blocks that are being worked on, held in memory between saves."""

from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.plan.grid import Block
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.variables import Records, Status
from drapsweep.solver.arrays import Array, Mask


def _first_within(twins: Array) -> Array:
    _, first, inverse = np.unique(twins, return_index=True, return_inverse=True)
    return np.asarray(first[inverse])


@dataclass
class _Open:
    records: Records
    changed: bool = False


class Ledger:
    """Runs are rows of (method, condition, trial) in the grid. Of cells that give equal results, one is solved."""

    def __init__(self, results: Results) -> None:
        self._results, self.grid = results, results.grid
        self.status = results.status()
        self._open: dict[Block, _Open] = {}

    def _twins(self, block: Block) -> tuple[Array, Array]:
        methods, conditions = self.grid.twins
        return _first_within(methods[block.methods]), _first_within(conditions[block.conditions])

    def to_do(self, block: Block, wanted: Mask) -> Array:
        """The block's wanted runs that are pending or failed, stack by stack."""
        status = self.status[block.cells]
        methods, conditions = (twins == np.arange(len(twins)) for twins in self._twins(block))
        open_cells = wanted[block.cells] & ((status == Status.PENDING) | (status == Status.FAILED))
        trial, condition, method = np.nonzero((open_cells & methods[:, None, None] & conditions[:, None]).T)
        return np.column_stack([block.methods[method], block.conditions[condition], block.trials[trial]])

    def record(self, block: Block, runs: Array, records: Records) -> None:
        if block not in self._open:
            self._open[block] = _Open(self._results.read(block))
        held = block.methods, block.conditions, block.trials
        places = tuple(np.searchsorted(ids, column) for ids, column in zip(held, runs.T, strict=True))
        for name, values in records.items():
            self._open[block].records[name][places] = values
        self._open[block].changed = True

    def save(self) -> None:
        """Write the blocks that changed, and let go of those that did not."""
        for block, entry in list(self._open.items()):
            if entry.changed:
                cells = np.ix_(*self._twins(block))
                records = {name: values[cells] for name, values in entry.records.items()}
                self._results.write(block, records)
                self.status[block.cells] = records["status"]
            if not entry.changed or (self.status[block.cells] != Status.PENDING).all():
                del self._open[block]
            entry.changed = False
