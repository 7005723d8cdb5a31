"""The store, read and written a block at a time."""

import json
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from drapsweep.pipeline.config.study_file import study_file, with_rule
from drapsweep.pipeline.plan.grid import Block, Grid
from drapsweep.pipeline.schema.layout import Records, is_blank
from drapsweep.pipeline.schema.variables import Status
from drapsweep.pipeline.store import files
from drapsweep.pipeline.store.attributes import Invocation, Provenance, held_variables, read_attributes, sweep_of
from drapsweep.pipeline.store.folder import STUDY_FILE
from drapsweep.pipeline.store.group import DurableStore, coordinates
from drapsweep.solver.arrays import Array, Mask
from drapsweep.solver.errors import InputError

# What zarr and its codecs raise for a chunk that is cut short or fails its checksum.
DAMAGE = (ValueError, RuntimeError, IndexError, EOFError)
_WRITTEN_AT_ONCE = 8  # variables


class Results:
    """Only the holder of the folder's claim may write."""

    def __init__(self, path: Path) -> None:
        self.path = path
        attributes = read_attributes(path)
        self.sweep = sweep_of(attributes)
        self.provenance = Provenance.of(attributes)
        self.held = held_variables(attributes, self.sweep)
        try:
            self._group = zarr.open_group(DurableStore(path), mode="r+")
            self._arrays: dict[str, Any] = {name: self._array(self.sweep.layout.path(name)) for name in self.held}
        except (*DAMAGE, KeyError, TypeError) as error:
            raise InputError(
                f"{path / 'zarr.json'} is damaged ({error}): restore it from a copy, or choose another output=."
            ) from None
        self.grid = Grid(self.sweep, self._arrays["status"].chunks)

    def _array(self, name: str) -> Any:
        # Every chunk is written, even one of NaN alone, so that a missing chunk can be told from an empty one.
        array: Any = self._group[name]
        return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, {"write_empty_chunks": True}))

    def _chunk(self, name: str, block: Block) -> Path:
        index = block.index + (0,) * len(self.sweep.layout.tail(name))
        return self.path / self.sweep.layout.path(name) / ".".join(["c", *map(str, index)])

    def read_variable(self, name: str, block: Block) -> Array:
        """Raises one of DAMAGE."""
        values = self._arrays[name][block.region].reshape(block.shape + self.sweep.layout.tail(name))
        return np.asarray(values, self.sweep.layout[name].dtype)

    def read(self, block: Block) -> Records:
        """A block's records. Values that a kill left without their status are dropped. Raises one of DAMAGE."""
        records = self.grid.blank(block)
        status = self.read_variable("status", block)
        records["status"][status == Status.SKIPPED] = Status.SKIPPED  # by a stopping rule
        finished = (status == Status.DONE) | (status == Status.FAILED)
        for name in self.held:
            if self._chunk(name, block).exists():
                records[name][finished] = self.read_variable(name, block)[finished]
            elif finished.any():
                raise EOFError(f"{self._chunk(name, block)} is missing")
        return records

    def write(self, block: Block, records: Records) -> None:
        """`status` is written last, so a run never counts as done before its values are there."""
        shape = tuple(part.stop - part.start for part in block.region)

        def write_one(name: str) -> None:
            self._arrays[name][block.region] = records[name].reshape(shape + self.sweep.layout.tail(name))

        with ThreadPoolExecutor(_WRITTEN_AT_ONCE) as threads:  # each mostly waits for the disk
            list(threads.map(write_one, [name for name in records if name != "status"]))
        write_one("status")

    def write_blank(self, block: Block) -> None:
        """Mark the skipped runs of a block that holds nothing else."""
        if self.grid.cells.skipped[block.cells].any():
            self.write(block, {"status": self.grid.blank_status(block)})

    def status(self) -> Array:
        """Cells × trials. A damaged chunk reads as pending."""
        status = np.zeros(self.grid.shape, np.int8)
        for block in self.grid.blocks:
            try:
                status[block.runs] = self.read_variable("status", block)
            except DAMAGE:
                continue
        status[self.grid.cells.skipped] = Status.SKIPPED
        return status

    def values(self, name: str) -> Array:
        """A number for each run, as cells × trials."""
        return np.asarray(self._arrays[name][...].reshape(self.grid.shape))

    @property
    def incomplete(self) -> list[str]:
        """The variables that some finished runs may lack."""
        missing = [name for name in self.sweep.layout.names if name not in self.held]
        return list(dict.fromkeys(self.provenance.incomplete + missing))

    def lacking(self, names: Iterable[str], done: Mask) -> Mask:
        """Those of the `done` runs in which one of the variables is blank."""
        lacking = np.zeros(self.grid.shape, bool)
        for name in names:
            if name not in self.held:
                return done.copy()
            for block in self.grid.blocks:
                if done[block.runs].any():
                    lacking[block.runs] |= is_blank(self.read_variable(name, block))
        return lacking & done

    def repair(self) -> int:
        """Check every chunk against its checksum, and make the runs of damaged blocks pending. Returns their count."""
        damaged = 0
        for block in self.grid.blocks:
            try:
                if any(self._chunk(name, block).exists() for name in self.held):
                    self.read(block)
            except DAMAGE:
                damaged += 1
                for name in reversed(self.held):
                    self._chunk(name, block).unlink(missing_ok=True)
                self.write_blank(block)
        self._repair_coordinates()
        return damaged

    def _repair_coordinates(self) -> None:
        for name, coordinate in coordinates(self.sweep).items():
            array = self._array(name)
            try:
                intact = array[:].tolist() == coordinate.values.tolist()
            except DAMAGE:
                intact = False
            if not intact:
                array[:] = coordinate.values

    @property
    def invocation(self) -> Invocation:
        """What the store remembers of the latest command. `save_provenance` writes a change."""
        return self.provenance.invocations[-1]

    def save_study_file(self) -> None:
        text = with_rule(study_file(self.sweep), self.provenance.stop)
        files.write_atomically(self.path.parent / STUDY_FILE, text.encode())

    def save_provenance(self) -> None:
        """In one write, which leaves the consolidated metadata beside the attributes as it is."""
        root = json.loads((self.path / "zarr.json").read_bytes())
        root["attributes"] |= self.provenance.as_attributes()
        files.write_atomically(self.path / "zarr.json", json.dumps(root, indent=2).encode())
