"""The runs of a sweep as a grid of cells × trials, cut into blocks. A block is one chunk of the store."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drapsweep.pipeline.study.cells import NOWHERE, Cells
from drapsweep.pipeline.study.records import Records
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import format_value
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Array, Mask

_BLOCK_RUNS = 4096  # at least; a million runs then take a few thousand files
_BLOCK_BYTES = 16 << 20  # a block is rewritten at every save, so long histories make it smaller


def _chunk_shape(shape: tuple[int, ...], runs: int) -> tuple[int, ...]:
    """Whole leading dimensions first, so that a block holds whole stacks and a partial study is balanced."""
    chunks: list[int] = []
    for length in shape:
        wanted = math.ceil(runs / math.prod(chunks))
        pieces = max(1, length // wanted)
        chunks.append(math.ceil(length / pieces))
    return tuple(chunks)


@dataclass(frozen=True, eq=False)
class Block:
    index: tuple[int, ...]
    region: tuple[slice, ...]  # of the store's arrays
    cells: Array  # of the grid, ascending
    trials: Array  # places in the grid, from 0 whatever `first_trial` is

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cells), len(self.trials)

    @property
    def runs(self) -> tuple[Array, ...]:
        """Indexes an array of the grid's shape."""
        return np.ix_(self.cells, self.trials)


class BlockGrid:
    def __init__(self, sweep: Sweep, chunks: tuple[int, ...] | None = None) -> None:
        self.sweep = sweep
        self.cells = Cells(sweep)
        self.shape = (self.cells.count, sweep.trials)
        self.stored_shape = (*self.cells.shape, sweep.trials)
        runs = max(1, min(_BLOCK_RUNS, _BLOCK_BYTES // sweep.variables.bytes_per_run))
        self.chunks = chunks or _chunk_shape(self.stored_shape, runs)

    @property
    def bytes(self) -> int:
        """Of the store, before compression."""
        return math.prod(self.shape) * self.sweep.variables.bytes_per_run

    def count(self, runs: Mask) -> int:
        """Each distinct run once: AP counts once, at any number of relaxations."""
        return int(np.count_nonzero(runs[self.cells.distinct]))

    def cell_name(self, cell: int) -> str:
        """In the words that select it, such as "algorithm=drap noise.snr_db=10"."""
        method, condition = self.cells.specs(cell)
        point = {"algorithm": method.algorithm.name} | self.sweep.point_of(method) | self.sweep.point_of(condition)
        return " ".join(f"{key}={format_value(value)}" for key, value in point.items())

    def run_name(self, cell: int, trial: int) -> str:
        return f"{self.cell_name(cell)} trial={self.sweep.trial_numbers[trial]}"

    def blank_status(self, block: Block) -> Array:
        """Of a block in which nothing has been tried."""
        status = np.full(block.shape, Status.PENDING, np.int8)
        status[self.cells.skipped[block.cells]] = Status.SKIPPED
        return status

    def blank(self, block: Block) -> Records:
        return self.sweep.variables.blank(block.shape) | {"status": self.blank_status(block)}

    @property
    def _blocks_along(self) -> list[int]:
        return [math.ceil(length / chunk) for length, chunk in zip(self.stored_shape, self.chunks, strict=True)]

    @cached_property
    def blocks(self) -> list[Block]:
        """Early trials first."""
        numbers = np.arange(self.cells.count).reshape(self.cells.shape)
        blocks = []
        for index in sorted(itertools.product(*map(range, self._blocks_along)), key=lambda index: index[::-1]):
            spans = zip(index, self.chunks, self.stored_shape, strict=True)
            region = tuple(slice(place * chunk, min((place + 1) * chunk, length)) for place, chunk, length in spans)
            trials = np.arange(region[-1].start, region[-1].stop)
            blocks.append(Block(index, region, numbers[region[:-1]].ravel(), trials))
        return blocks

    def places(self, cells: Array, trials: Array) -> Array:
        """The index into `blocks` of each of those runs."""
        along = (*np.unravel_index(cells, (1, *self.cells.shape))[1:], trials)
        index = [place // chunk for place, chunk in zip(along, self.chunks, strict=True)]
        return np.asarray(np.ravel_multi_index(index[::-1], self._blocks_along[::-1]))

    def runs_among(self, other: "BlockGrid", runs: Mask | bool = True) -> Mask:
        """Our runs that give the same results as one of the other's `runs`; by default, as any of its runs."""
        positions = self.cells.positions(other.cells)
        found = positions != NOWHERE
        ours = np.zeros(self.shape, bool)
        theirs = np.broadcast_to(runs, other.shape)
        ours[found, self._trials_among(other)] = theirs[positions[found], other._trials_among(self)]
        return ours

    def is_within(self, other: "BlockGrid") -> bool:
        """Return whether the other grid has every run that this one has."""
        return self.sweep == other.sweep or bool(self.runs_among(other)[~self.cells.skipped].all())

    def _trials_among(self, other: "BlockGrid") -> slice:
        """The places of our trials that the other has too."""
        offset = other.sweep.first_trial - self.sweep.first_trial
        return slice(max(offset, 0), max(offset + other.sweep.trials, 0))
