"""The store, read and written a block at a time."""

import functools
import json
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from drapsweep.pipeline.config.sweep import Sweep
from drapsweep.pipeline.plan.grid import Block, Grid
from drapsweep.pipeline.store import files
from drapsweep.pipeline.store.folder import read_attributes
from drapsweep.pipeline.store.schema import DurableStore, coordinates, create_group
from drapsweep.pipeline.variables import Records, Status, path_of
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError

# What zarr and its codecs raise for a chunk that is cut short or fails its checksum.
DAMAGE = (ValueError, RuntimeError, IndexError, EOFError)


class Results:
    """Only the holder of the folder's lock may write."""

    def __init__(self, path: Path) -> None:
        self.path, self.attributes = path, read_attributes(path)
        sweep = Sweep.from_json(self.attributes["sweep"])
        try:
            self._group = zarr.open_group(DurableStore(path), mode="r+")
            self._arrays: dict[str, Any] = {name: self._array(path_of(name)) for name in sweep.layout.names}
        except (*DAMAGE, KeyError, TypeError) as error:
            raise InputError(
                f"{path / 'zarr.json'} is damaged ({error}): restore it from a copy, or choose another output=."
            ) from None
        self.grid = Grid(sweep, self._arrays["status"].chunks)

    def _array(self, name: str) -> Any:
        # Every chunk is written, even one of NaN alone, so that a missing chunk can be told from an empty one.
        array: Any = self._group[name]
        return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, {"write_empty_chunks": True}))

    def _chunk(self, name: str, block: Block) -> Path:
        return (
            self.path
            / path_of(name)
            / ".".join(map(str, ("c", *block.index, *[0] * len(self.grid.sweep.layout.tail(name)))))
        )

    def _read(self, name: str, block: Block) -> Array:
        values = self._arrays[name][block.region].reshape(block.shape + self.grid.sweep.layout.tail(name))
        return np.asarray(values.astype(object) if name == "failure" else values)

    def blank(self, block: Block) -> Records:
        records = self.grid.sweep.layout.blank(block.shape)
        records["status"][self.grid.skipped[block.methods]] = Status.SKIPPED
        return records

    def read(self, block: Block) -> Records:
        """A block's records. Values that a kill left without their status are dropped. Raises one of DAMAGE."""
        records, status = self.blank(block), self._read("status", block)
        finished = (status == Status.DONE) | (status == Status.FAILED)
        for name, values in records.items():
            if self._chunk(name, block).exists():
                values[finished] = self._read(name, block)[finished]
            elif finished.any():
                raise EOFError(f"{self._chunk(name, block)} is missing")
        return records

    def write(self, block: Block, records: Records, names: list[str] | None = None) -> None:
        """`status` is written last, so a run never counts as done before its values are there."""
        shape = tuple(part.stop - part.start for part in block.region)
        for name in names or records:
            self._arrays[name][block.region] = records[name].reshape(shape + records[name].shape[3:])

    def write_blank(self, block: Block) -> None:
        """Mark the skipped runs of a block that holds nothing else."""
        if self.grid.skipped[block.methods].any():
            self.write(block, self.blank(block), ["status"])

    def status(self) -> Array:
        """Methods × conditions × trials. A damaged chunk reads as pending."""
        status = np.zeros(self.grid.shape, np.int8)
        for block in self.grid.blocks:
            try:
                status[block.cells] = self._read("status", block)
            except DAMAGE:
                continue
        status[self.grid.skipped] = Status.SKIPPED
        return status

    def values(self, name: str) -> Array:
        """A number for each run, as methods × conditions × trials."""
        return np.asarray(self._arrays[name][...].reshape(self.grid.shape))

    def failures(self, block: Block) -> Array:
        return self._read("failure", block)

    def repair(self) -> int:
        """Check every chunk against its checksum, and make the runs of damaged blocks pending. Returns their count."""
        damaged = 0
        for block in self.grid.blocks:
            try:
                if any(self._chunk(name, block).exists() for name in self._arrays):
                    self.read(block)
            except DAMAGE:
                damaged += 1
                for name in reversed(self._arrays):
                    self._chunk(name, block).unlink(missing_ok=True)
                self.write_blank(block)
        for name, (_, values, _, _) in coordinates(self.grid.sweep).items():
            array = self._array(name)
            try:
                intact = array[:].tolist() == values.tolist()
            except DAMAGE:
                intact = False
            if not intact:
                array[:] = values
        return damaged

    def annotate(self, attributes: dict[str, Any]) -> None:
        """Change root attributes in one write, which leaves the consolidated metadata beside them as it is."""
        self.attributes |= attributes
        root = json.loads((self.path / "zarr.json").read_bytes()) | {"attributes": self.attributes}
        files.write_atomically(self.path / "zarr.json", json.dumps(root, indent=2).encode())


def _copy(old: Results, new: Results) -> None:
    methods, conditions = new.grid.positions(old.grid.sweep)
    read = functools.lru_cache(maxsize=4)(old.read)
    for block in new.grid.blocks:
        records, found = new.blank(block), False
        wanted = methods[block.methods], conditions[block.conditions], block.trials
        for source in old.grid.blocks:
            if source.trials[0] > block.trials[-1] or source.trials[-1] < block.trials[0]:
                continue
            held = source.methods, source.conditions, source.trials
            here = [np.flatnonzero(np.isin(ours, theirs)) for ours, theirs in zip(wanted, held, strict=True)]
            if all(map(len, here)):
                there = [
                    np.searchsorted(theirs, ours[places])
                    for ours, theirs, places in zip(wanted, held, here, strict=True)
                ]
                for name, values in read(source).items():
                    tail = map(np.arange, values.shape[3:])  # histories may have grown
                    records[name][np.ix_(*here, *tail)] = values[np.ix_(*there)]
                found = True
        if found and records["status"].any():
            new.write(block, records)
        else:
            new.write_blank(block)


def build_store(path: Path, sweep: Sweep, attributes: dict[str, Any], old: Results | None = None) -> Results:
    """A store for the sweep with every run of the old one. It is built aside, and takes its place only when whole."""
    draft = files.draft_of(path)
    try:
        create_group(draft, Grid(sweep), attributes)
        new = Results(draft)
        if old:
            _copy(old, new)
        else:
            for block in new.grid.blocks:
                new.write_blank(block)
        files.adopt_draft(path)
    except BaseException:
        files.recover(path)
        raise
    return Results(path)
