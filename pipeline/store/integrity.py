"""What is damaged in a store, and its repair."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np

from drapsweep.pipeline.store import files
from drapsweep.pipeline.store.blocks import Block
from drapsweep.pipeline.store.chunks import MISSING, SPOILT, UNDECODABLE, DamageError, fault_of_metadata
from drapsweep.pipeline.store.folder import find_store
from drapsweep.pipeline.store.location import METADATA
from drapsweep.pipeline.store.results import Results, is_finished
from drapsweep.pipeline.study.cells import NOWHERE
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError

Found = TypeVar("Found")

_QUICK_BYTES = 32 << 20  # a store up to this size is read whole in a moment
_ATTEMPTS = 20  # at reading a store that is being replaced again and again


def _stored(block: Block) -> tuple[Array, ...]:
    """Return a block's index into an array of places × trials."""
    return np.ix_(block.places, block.trials)


class IntegrityCheck:
    """The status of every run, and whether each chunk that it calls for is there. It reads no other chunk."""

    def __init__(self, results: Results) -> None:
        self.results = results
        self.damaged: dict[Block, DamageError] = {}
        # Places × trials, as in the dataset. It is pending where a block is damaged.
        self.stored_status = np.zeros((results.sweep.size(), results.sweep.trials), np.int8)
        self._read_status()
        # Only now: a driver may be at work, and it writes a run's values before its status.
        self._present = self._listing()
        self.filled = [block for block in results.grid.blocks if is_finished(self.stored_status[_stored(block)]).any()]
        for block in self.filled:
            if lost := [key for key in self._keys(block) if key not in self._present]:
                self._note(block, DamageError(results.location, lost[0], MISSING))
        self._unmarked = [each for each in results.grid.blocks if results.key("status", each) not in self._present]
        for block in self._with_status_lost():
            self._note(block, DamageError(results.location, results.key("status", block), MISSING))

    @property
    def status(self) -> Array:
        """The status of each run, as cells × trials."""
        return np.asarray(self.stored_status[self.results.grid.layout.first])

    def _note(self, block: Block, error: DamageError) -> None:
        self.damaged.setdefault(block, error)
        self.stored_status[_stored(block)] = self.results.blank_chunk("status", block)

    def _keys(self, block: Block) -> list[str]:
        return [self.results.key(name, block) for name in self.results.held]

    def _read_status(self) -> None:
        grid = self.results.grid
        for block in grid.blocks:
            try:
                self.stored_status[_stored(block)] = self.results.read_chunk("status", block)
            except DamageError as error:
                self._note(block, error)
        self.stored_status[grid.layout.cell == NOWHERE] = Status.SKIPPED

    def _listing(self) -> set[str]:
        paths = map(self.results.sweep.variables.path, self.results.held)
        return {f"{path}/{name}" for path in paths for name in self.results.location.names(path)}

    def _with_status_lost(self) -> list[Block]:
        """Older stores gave a block its status only with its first results. There, the commands' counts tell."""
        provenance = self.results.provenance
        if provenance.has_every_status:
            return self._unmarked
        found = np.count_nonzero(is_finished(self.stored_status))
        computed = [each.runs for each in provenance.invocations]
        if sum(computed) <= found:
            return []
        with_values = [block for block in self._unmarked if not self._present.isdisjoint(self._keys(block))]
        if with_values or max(computed) <= found:  # a failed run counts in each command that tried it
            return with_values
        return self._unmarked

    def verify(self) -> None:
        """Check every chunk against its checksum too."""
        results = self.results
        for block in results.grid.blocks:
            try:
                for name in results.held:
                    if results.key(name, block) in self._present:
                        results.read_chunk(name, block)
            except DamageError as error:
                self._note(block, error)

    def verify_if_quick(self) -> None:
        if self.results.grid.bytes <= _QUICK_BYTES:
            self.verify()

    def _damaged_metadata(self) -> dict[str, DamageError]:
        location = self.results.location
        faults = {path: fault_of_metadata(location, path) for path in self.results.metadata}
        return {path: DamageError(location, f"{path}/{METADATA}", fault) for path, fault in faults.items() if fault}

    def _damaged_coordinates(self) -> Iterator[tuple[str, DamageError]]:
        location = self.results.location
        for name, coordinate in self.results.coordinates.items():
            key = f"{name}/c/0"
            if location.read(key) is None:
                yield name, DamageError(location, key, MISSING)
                continue
            try:
                is_intact = self.results.arrays[name][:].tolist() == coordinate.values.tolist()
            except UNDECODABLE:
                is_intact = False
            if not is_intact:
                yield name, DamageError(location, key, SPOILT)

    def check(self) -> None:
        """Raise the first damage that was found."""
        found = [
            *self.damaged.values(),
            *dict(self._damaged_coordinates()).values(),
            *self._damaged_metadata().values(),
        ]
        if found:
            raise found[0]

    def repair(self) -> None:
        """Write again what the root's zarr.json implies, and make the runs of damaged blocks pending."""
        results = self.results
        for path in self._damaged_metadata():
            files.write_atomically(results.path / path / METADATA, json.dumps(results.metadata[path]).encode())
        for name, _ in self._damaged_coordinates():
            results.writable[name][:] = results.coordinates[name].values
        for block in dict.fromkeys([*self.damaged, *self._unmarked]):
            results.clear(block)
        self._mend_copies()

    def _mend_copies(self) -> None:
        """Copy runs again into chunks that repeat them but lack them, as after damage to such a chunk."""
        grid = self.results.grid
        status = self.status
        for target in grid.blocks:
            places = target.places[grid.layout.cell[target.places] != NOWHERE]
            cells = grid.layout.cell[places]
            own = status[np.ix_(cells, target.trials)]
            lags = ((own != Status.PENDING) & (own != self.stored_status[np.ix_(places, target.trials)])).any(axis=1)
            for index in np.unique(grid.block_of(cells[lags], target.trials[0])).tolist():
                self.results.write_into(target, grid.blocks[index], self.results.read(grid.blocks[index]))


def read_steadily(study: Path, read: Callable[[Results], Found]) -> Found:
    """What `read` makes of a study's store. If a driver puts a wider one in its place meanwhile, it starts again."""
    for _ in range(_ATTEMPTS):
        location = find_store(study)
        stamp = location.stamp()
        try:
            found = read(Results(location))
        except InputError:
            if location.stamp() == stamp and find_store(study).stamp() == stamp:
                raise
        else:
            if location.stamp() == stamp:
                return found
    raise InputError(f"{study} is being widened faster than it can be read: try again, or wait for it to finish.")
