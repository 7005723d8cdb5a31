"""The store, read and written a block at a time."""

import json
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np

from drapsweep.pipeline.config.parse.arguments import STUDY_FILE
from drapsweep.pipeline.store import files
from drapsweep.pipeline.store.blocks import Block, BlockGrid, overlap
from drapsweep.pipeline.store.chunks import SPOILT, UNDECODABLE, DamageError, DurableStore, Files, open_array
from drapsweep.pipeline.store.formats import held_variables, read_root, sweep_of
from drapsweep.pipeline.store.group import coordinates
from drapsweep.pipeline.store.location import METADATA, Location
from drapsweep.pipeline.store.provenance import Invocation, Provenance, study_file_text
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.cells import NOWHERE
from drapsweep.pipeline.study.records import Records, is_blank
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.variables import SOLVED, Status
from drapsweep.solver.arrays import Array, Mask
from drapsweep.solver.errors import InputError

_WRITTEN_AT_ONCE = 8  # variables


def is_finished(status: Array) -> Mask:
    return np.asarray((status == Status.DONE) | (status == Status.FAILED))


class Results:
    """Only the holder of the folder's claim may write. Whatever reads a damaged chunk raises DamageError."""

    def __init__(self, location: Location, sweep: Sweep | None = None) -> None:
        """Whoever has just written the store gives its `sweep`, which saves building the table of cells again."""
        self.location = location
        self.path = location.path
        root = read_root(location)
        self.attributes = root["attributes"]
        self.sweep = sweep or sweep_of(self.attributes)
        self.provenance = Provenance.of(self.attributes)
        self.held = held_variables(self.attributes, self.sweep)
        self._files = Files(location)
        try:
            self._find_arrays(root)
            self.arrays = self._opened(self._files)
        except (*UNDECODABLE, KeyError, TypeError):
            raise InputError(
                f"{location}/{METADATA} is damaged, or was not written by `drapsweep run`: restore it from a copy, "
                "or choose another output=."
            ) from None
        self.grid = BlockGrid(self.sweep, self.arrays["status"].chunks)

    def _find_arrays(self, root: dict[str, Any]) -> None:
        """Read each array's metadata. The root has a copy of it all, unless zarr has dropped that in editing it."""
        paths = {name: self.sweep.variables.path(name) for name in self.held}
        wanted = coordinates(self.sweep)
        if consolidated := root.get("consolidated_metadata"):
            self.metadata: dict[str, Any] = consolidated["metadata"]
        else:
            present = [*paths.values(), *(name for name in wanted if self.location.names(name))]
            self.metadata = {path: json.loads(self.location.read(f"{path}/{METADATA}") or b"") for path in present}
        self.coordinates = {name: each for name, each in wanted.items() if name in self.metadata}  # others are younger
        self._paths = paths | {name: name for name in self.coordinates}

    @property
    def foreign(self) -> list[str]:
        """The arrays that a user has appended with xarray."""
        arrays = [path for path, node in self.metadata.items() if node["node_type"] == "array" and "/" not in path]
        return [path for path in arrays if path not in self._paths.values()]

    def _opened(self, store: object) -> dict[str, Any]:
        return {name: open_array(store, path, self.metadata[path]) for name, path in self._paths.items()}

    @cached_property
    def writable(self) -> dict[str, Any]:
        return self._opened(DurableStore(self.path))

    def key(self, name: str, block: Block) -> str:
        """Of a variable's chunk."""
        index = block.index + (0,) * len(self.sweep.variables.value_shape(name))
        return f"{self.sweep.variables.path(name)}/{'.'.join(['c', *map(str, index)])}"

    def expect(self, names: Iterable[str], blocks: list[Block]) -> None:
        """From now on, it is damage if one of those chunks is not there."""
        self._files.expected.update(self.key(name, block) for name in names for block in blocks)

    def read_chunk(self, name: str, block: Block) -> Array:
        """Return a variable's chunk as it is stored, as places × trials."""
        variables = self.sweep.variables
        try:
            values = self.arrays[name][block.region]
        except InputError:
            raise
        except UNDECODABLE:
            raise DamageError(self.location, self.key(name, block), SPOILT) from None
        shape = (len(block.places), len(block.trials), *variables.value_shape(name))
        return np.asarray(values.reshape(shape), variables[name].dtype)

    def read_variable(self, name: str, block: Block) -> Array:
        """Return a variable's values for the runs of a block, as cells × trials."""
        values = self.read_chunk(name, block)
        if len(block.cells) == len(block.places):
            return values
        return np.asarray(values[np.searchsorted(block.places, self.grid.layout.first[block.cells])])

    def read(self, block: Block) -> Records:
        """A block's records. Values that a kill left without their status are dropped."""
        records = self.grid.blank(block)
        status = self.read_variable("status", block)
        records["status"][status == Status.SKIPPED] = Status.SKIPPED  # by a stopping rule
        finished = is_finished(status)
        if finished.any():
            self.expect(self.held, [block])
            for name in self.held:
                records[name][finished] = self.read_variable(name, block)[finished]
        return records

    def _write_chunks(self, block: Block, names: Iterable[str], content: Callable[[str], Array]) -> None:
        """Write `status` last, so that a run never counts as done before its values are there."""
        shape = tuple(part.stop - part.start for part in block.region)
        arrays = self.writable

        def write_one(name: str) -> None:
            arrays[name][block.region] = content(name).reshape(shape + self.sweep.variables.value_shape(name))

        with ThreadPoolExecutor(_WRITTEN_AT_ONCE) as threads:  # each mostly waits for the disk
            list(threads.map(write_one, [name for name in names if name != "status"]))
            threads.submit(write_one, "status").result()  # in the pool, so that Ctrl-C waits for this write too

    def blank_chunk(self, name: str, block: Block) -> Array:
        """Return a variable's chunk before any run is tried, as places × trials."""
        variables = self.sweep.variables
        shape = (len(block.places), len(block.trials), *variables.value_shape(name))
        values = np.full(shape, variables[name].blank, variables[name].dtype)
        if name == "status":
            values[self.grid.layout.cell[block.places] == NOWHERE] = Status.SKIPPED
        return values

    def write_into(self, target: Block, block: Block, records: Records) -> None:
        """Write a block's records at the places that its cells have in the chunks of a target block."""
        cells = self.grid.layout.cell[target.places]
        places, rows = overlap(cells, block.cells)
        has_other_cells = len(places) < np.count_nonzero(cells != NOWHERE)

        def content(name: str) -> Array:
            if len(cells) == len(places) == len(block.cells) and target is block:
                return records[name]
            values = self.read_chunk(name, target).copy() if has_other_cells else self.blank_chunk(name, target)
            values[places] = records[name][rows]
            return values

        self._write_chunks(target, records, content)

    def write(self, block: Block, records: Records, changed: Mask | slice = slice(None)) -> None:
        """Write a block's records. Copies of its `changed` cells in other blocks go first, so none is left behind."""
        for target in (*self.grid.blocks_with_copies(block, block.cells[changed]), block):
            self.write_into(target, block, records)

    def write_blank(self, block: Block) -> None:
        """Write the status of a block in which nothing has been tried. Every block has one, so that its loss shows."""
        self._write_chunks(block, ["status"], lambda name: self.blank_chunk(name, block))

    def clear(self, block: Block) -> None:
        """Make its runs pending. A kill halfway leaves it damaged, and never leaves a run done without its values."""
        keys = [self.key(name, block) for name in self.held]
        self._files.expected.difference_update(keys)
        for key in keys:
            files.remove(self.path / key)
        self.write_blank(block)

    def status(self) -> Array:
        """Cells × trials, for one who has repaired the store. Any other takes it from a `IntegrityCheck`."""
        status = np.zeros(self.grid.shape, np.int8)
        for block in self.grid.blocks:
            status[block.runs] = self.read_variable("status", block)
        return status

    def values(self, name: str) -> Array:
        """A number for each run, as cells × trials."""
        return np.asarray(self.arrays[name][...].reshape(-1, self.sweep.trials)[self.grid.layout.first])

    @property
    def incomplete(self) -> list[str]:
        """The variables that some finished runs may lack."""
        return self.incomplete_in(self.sweep)

    def incomplete_in(self, wider: Sweep) -> list[str]:
        """Return the variables of a wider sweep that this store's finished runs would have in it, but may lack."""
        added = [name for name in wider.variables.names if name not in self.held]
        # A variable that comes with new runs, as those of refine=true do, is rightly blank in the old ones.
        for_all = [
            name
            for name in added
            if name in (*self.sweep.variables.names, *wider.metrics) or wider.variables[name].needs in keys.SWITCHES
        ]
        if wider.solves and not self.sweep.solves:
            for_all.append(SOLVED)
        return list(dict.fromkeys([*self.provenance.incomplete, *for_all]))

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

    def unsolved(self, done: Mask) -> Mask:
        """Return those of the `done` runs that have only the variables of their stacks, such as the bound."""
        if self.sweep.solves and SOLVED not in self.provenance.incomplete:
            return np.zeros_like(done)
        return self.lacking([SOLVED], done)

    @property
    def invocation(self) -> Invocation:
        """What the store remembers of the latest command. `save_provenance` writes a change."""
        return self.provenance.invocations[-1]

    def save_study_file(self) -> None:
        text = study_file_text(self.sweep, self.provenance)
        files.write_atomically(self.path.parent / STUDY_FILE, text.encode())

    def save_provenance(self) -> None:
        """In one write, which leaves the consolidated metadata beside the attributes as it is."""
        root = json.loads((self.path / METADATA).read_bytes())
        root["attributes"] |= self.provenance.as_attributes()
        files.write_atomically(self.path / METADATA, json.dumps(root, indent=2).encode())
