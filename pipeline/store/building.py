"""Making a store, empty or with the runs of others. It is built aside, and takes its place only when whole."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from drapsweep.pipeline.store import files
from drapsweep.pipeline.store.blocks import Block, BlockGrid, overlap
from drapsweep.pipeline.store.group import create_group
from drapsweep.pipeline.store.location import Location
from drapsweep.pipeline.store.provenance import Provenance
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.study.cells import NOWHERE
from drapsweep.pipeline.study.records import Records
from drapsweep.pipeline.study.rounding import as_known_in
from drapsweep.pipeline.study.variables import Status

_BLOCKS_KEPT = 4  # of an old store, in memory


class Source:
    """An old store, read in the blocks of a new grid. The `replaced` algorithms and metrics are left behind."""

    def __init__(self, old: Results, grid: BlockGrid, replaced: Collection[str] = ()) -> None:
        self.old = old
        self._grid = grid
        self._positions = grid.cells.positions(as_known_in(grid.sweep, old.sweep).cells)
        self._positions[grid.cells.using("algorithm", replaced)] = NOWHERE
        self._offset = grid.sweep.first_trial - old.sweep.first_trial
        self._variables = set(grid.sweep.variables.names) - (grid.sweep.metrics.keys() & set(replaced))
        self._read = functools.lru_cache(maxsize=_BLOCKS_KEPT)(old.read)

    def _overlapping(self, block: Block) -> Iterator[Block]:
        first, last = block.trials[[0, -1]] + self._offset
        return (each for each in self.old.grid.blocks if each.trials[0] <= last and each.trials[-1] >= first)

    def records(self, block: Block) -> Records | None:
        """None if it has none of the block's runs."""
        records = None
        for source in self._overlapping(block):
            cells, old_cells = overlap(self._positions[block.cells], source.cells)
            trials, old_trials = overlap(block.trials + self._offset, source.trials)
            if not len(cells):
                continue
            records = records or self._grid.blank(block)
            for name, values in self._read(source).items():
                if name in self._variables:
                    tail = map(np.arange, values.shape[2:])  # histories may have grown
                    records[name][np.ix_(cells, trials, *tail)] = values[np.ix_(old_cells, old_trials)]
        return records


def build_store(
    path: Path, grid: BlockGrid, provenance: Provenance, records_of: Callable[[Block], Records | None] | None = None
) -> Results:
    draft = files.draft_of(path)
    try:
        # Zarr goes on writing after Ctrl-C. Leaving the pool waits for that, so the draft is not deleted under it.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(create_group, draft, grid, dataclasses.replace(provenance, has_every_status=True)).result()
        new = Results(Location(draft), grid.sweep)
        for block in new.grid.blocks:
            new.write_blank(block)
        for block in new.grid.blocks:
            records = records_of(block) if records_of else None
            if records is not None and (records["status"] != Status.PENDING).any():
                new.write(block, records)
        files.adopt_draft(path)
    except BaseException:
        files.recover(path)
        raise
    return Results(Location(path, path.parent), grid.sweep)
