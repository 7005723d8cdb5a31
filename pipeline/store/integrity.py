"""The detection and repair of damage in a store, and reads that are safe while the store is being replaced.

A block is a set of runs that share one chunk of each variable. A position is a flat index into the store's swept
dimensions. A cell (one algorithm, with one value of each key) may be stored at several positions. The driver is the
process that runs the study and writes the store.
"""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np

from drapsweep.pipeline.store import files
from drapsweep.pipeline.store.blocks import Block
from drapsweep.pipeline.store.chunks import CORRUPT, DECODE_ERRORS, MISSING, DamageError, find_metadata_fault
from drapsweep.pipeline.store.folder import find_store
from drapsweep.pipeline.store.location import METADATA
from drapsweep.pipeline.store.results import Results, is_finished
from drapsweep.pipeline.study.cells import NO_CELL
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError

ReadResult = TypeVar("ReadResult")

_QUICK_BYTES = 32 << 20  # a store up to this size can be read completely in a moment
_ATTEMPTS = 20  # the most attempts at reading a store that keeps being replaced


def _stored_index(block: Block) -> tuple[Array, ...]:
    """Return a block's index into an array of positions × trials."""
    return np.ix_(block.positions, block.trials)


class IntegrityCheck:
    """A check that reads the status of every run, and finds which chunks of the finished runs are missing.

    Creating it reads only the chunks of `status`. `verify_checksums` reads the others too. `damaged` maps each damaged
    block to its error, and `filled` lists the blocks that have finished runs.
    """

    def __init__(self, results: Results) -> None:
        self.results = results
        self.damaged: dict[Block, DamageError] = {}
        # The status as it is stored, as positions × trials. The runs of a damaged block are set to pending.
        self.stored_status = np.zeros((results.sweep.size(), results.sweep.trials), np.int8)
        self._read_status()
        # List the files only after reading the status. A driver may be at work, and it writes a run's values before
        # its status, so every run that was seen as finished has its files by now.
        self._present = self._list_chunks()
        self.filled = [
            block for block in results.grid.blocks if is_finished(self.stored_status[_stored_index(block)]).any()
        ]
        for block in self.filled:
            if lost := [key for key in self._chunk_keys(block) if key not in self._present]:
                self._record_damage(block, DamageError(results.location, lost[0], MISSING))
        self._without_status = [
            each for each in results.grid.blocks if results.chunk_key("status", each) not in self._present
        ]
        for block in self._find_lost_status():
            self._record_damage(block, DamageError(results.location, results.chunk_key("status", block), MISSING))

    @property
    def status(self) -> Array:
        """The status of each run, as cells × trials."""
        return np.asarray(self.stored_status[self.results.grid.layout.first_position])

    def _record_damage(self, block: Block, error: DamageError) -> None:
        """Record that a block is damaged, and count its runs as pending."""
        self.damaged.setdefault(block, error)
        self.stored_status[_stored_index(block)] = self.results.empty_chunk("status", block)

    def _chunk_keys(self, block: Block) -> list[str]:
        """Return the key of the block's chunk for each stored variable."""
        return [self.results.chunk_key(name, block) for name in self.results.stored_variables]

    def _read_status(self) -> None:
        grid = self.results.grid
        for block in grid.blocks:
            try:
                self.stored_status[_stored_index(block)] = self.results.read_chunk("status", block)
            except DamageError as error:
                self._record_damage(block, error)
        self.stored_status[grid.layout.cell == NO_CELL] = Status.SKIPPED

    def _list_chunks(self) -> set[str]:
        """Return the keys of all the files that the stored variables have."""
        paths = map(self.results.sweep.variables.path, self.results.stored_variables)
        return {f"{path}/{name}" for path in paths for name in self.results.location.list_names(path)}

    def _find_lost_status(self) -> list[Block]:
        """Return the blocks whose chunk of `status` has been lost.

        In a store that was built in format 2, every block has that chunk, so any missing one is lost. Format 1 wrote it
        only with a block's first results. There, a loss shows when the recorded commands computed more runs than the
        store has.
        """
        provenance = self.results.provenance
        if provenance.has_every_status:
            return self._without_status
        finished = np.count_nonzero(is_finished(self.stored_status))
        computed = [each.runs for each in provenance.invocations]
        if sum(computed) <= finished:
            return []
        with_values = [block for block in self._without_status if not self._present.isdisjoint(self._chunk_keys(block))]
        # The sum may be too high, since a failed run counts in each command that tried it. So suspect only the blocks
        # that still have other chunks. If there are none, but a single command computed more runs than the store has,
        # then whole blocks are gone, and they could be any of the blocks without a status.
        if with_values or max(computed) <= finished:
            return with_values
        return self._without_status

    def verify_checksums(self) -> None:
        """Read every chunk, and record a block as damaged if any of its chunks fails its checksum."""
        results = self.results
        for block in results.grid.blocks:
            try:
                for name in results.stored_variables:
                    if results.chunk_key(name, block) in self._present:
                        results.read_chunk(name, block)
            except DamageError as error:
                self._record_damage(block, error)

    def verify_if_quick(self) -> None:
        """Verify the checksums if the store is small enough to read in a moment."""
        if self.results.grid.bytes <= _QUICK_BYTES:
            self.verify_checksums()

    def _damaged_metadata(self) -> dict[str, DamageError]:
        location = self.results.location
        faults = {path: find_metadata_fault(location, path) for path in self.results.metadata}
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
            except DECODE_ERRORS:
                is_intact = False
            if not is_intact:
                yield name, DamageError(location, key, CORRUPT)

    def check(self) -> None:
        """Raise DamageError if a damaged block was found, or if a coordinate or an array's metadata is damaged."""
        errors = [
            *self.damaged.values(),
            *dict(self._damaged_coordinates()).values(),
            *self._damaged_metadata().values(),
        ]
        if errors:
            raise errors[0]

    def repair(self) -> None:
        """Rewrite damaged metadata and coordinates from the root's zarr.json, and make damaged blocks pending."""
        results = self.results
        for path in self._damaged_metadata():
            files.write_atomically(results.path / path / METADATA, json.dumps(results.metadata[path]).encode())
        for name, _ in self._damaged_coordinates():
            results.writable_arrays[name][:] = results.coordinates[name].values
        for block in dict.fromkeys([*self.damaged, *self._without_status]):
            results.clear(block)
        self._repair_copies()

    def _repair_copies(self) -> None:
        """Restore the copies that damage has erased, for cells that lie at positions in more than one block."""
        grid = self.results.grid
        status = self.status
        for target in grid.blocks:
            positions = target.positions[grid.layout.cell[target.positions] != NO_CELL]
            cells = grid.layout.cell[positions]
            true_status = status[np.ix_(cells, target.trials)]
            is_outdated = (
                (true_status != Status.PENDING) & (true_status != self.stored_status[np.ix_(positions, target.trials)])
            ).any(axis=1)
            for index in np.unique(grid.block_index(cells[is_outdated], target.trials[0])).tolist():
                self.results.write_into(target, grid.blocks[index], self.results.read(grid.blocks[index]))


def read_consistently(study: Path, read: Callable[[Results], ReadResult]) -> ReadResult:
    """Open a study's store, and return the result of calling `read` on it.

    If a driver replaces the store with a wider one in the meantime, start again.
    """
    for _ in range(_ATTEMPTS):
        location = find_store(study)
        stamp = location.stamp()
        try:
            result = read(Results(location))
        except InputError:
            # The error is real only if the store was not replaced, either in place or by a store at another path.
            if location.stamp() == stamp and find_store(study).stamp() == stamp:
                raise
        else:
            if location.stamp() == stamp:
                return result
    raise InputError(f"{study} is being widened faster than it can be read: try again, or wait for it to finish.")
