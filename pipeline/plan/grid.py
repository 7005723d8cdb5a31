"""The runs of a sweep as a grid of (method, condition, trial), cut into blocks. A block is one chunk of the store."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drapsweep.pipeline.config.keys import dimension
from drapsweep.pipeline.config.sweep import Cell, Sweep
from drapsweep.solver.arrays import Array, Mask

_BLOCK_RUNS = 4096  # at least; a million runs then take a few thousand files
_BLOCK_BYTES = 16 << 20  # a block is rewritten at every save, so long histories make it smaller


def first_alike(cells: Sequence[Cell]) -> Array:
    """For each cell, the index of the first one that gives the same results."""
    firsts: dict[str, int] = {}
    return np.array([firsts.setdefault(cell.identity, index) for index, cell in enumerate(cells)])


def _chunk_shape(shape: tuple[int, ...], runs: int) -> tuple[int, ...]:
    """Whole leading dimensions first, so that a block holds whole stacks and a partial study is balanced."""
    chunks: list[int] = []
    for length in shape:
        pieces = max(1, length // math.ceil(runs / math.prod(chunks)))
        chunks.append(math.ceil(length / pieces))
    return tuple(chunks)


@dataclass(frozen=True, eq=False)
class Block:
    index: tuple[int, ...]
    region: tuple[slice, ...]  # of the store's arrays
    methods: Array  # of the grid
    conditions: Array
    trials: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.methods), len(self.conditions), len(self.trials)

    @property
    def cells(self) -> tuple[Array, ...]:
        """Indexes an array of the grid's shape."""
        return np.ix_(self.methods, self.conditions, self.trials)


class Grid:
    def __init__(self, sweep: Sweep, chunks: tuple[int, ...] | None = None) -> None:
        self.sweep = sweep
        self.dimensions = (*map(dimension, sweep.axes), "trial")
        self.stored_shape = (*map(len, sweep.axes.values()), sweep.trials)
        self.shape = (len(sweep.methods), len(sweep.conditions), sweep.trials)
        runs = max(1, min(_BLOCK_RUNS, _BLOCK_BYTES // sweep.layout.bytes_per_run))
        self.chunks = chunks or _chunk_shape(self.stored_shape, runs)
        self.skipped: Mask = np.array([cell.skipped for cell in sweep.methods])

    @property
    def bytes(self) -> int:
        """Of the store, before compression."""
        return math.prod(self.shape) * self.sweep.layout.bytes_per_run

    @cached_property
    def twins(self) -> tuple[Array, Array]:
        """`first_alike` of the methods and of the conditions."""
        return first_alike(self.sweep.methods), first_alike(self.sweep.conditions)

    @cached_property
    def distinct(self) -> Mask:
        """Methods × conditions × 1: the cells that count as runs. AP counts once, at any number of relaxations."""
        methods, conditions = (twins == np.arange(len(twins)) for twins in self.twins)
        return np.asarray((methods & ~self.skipped)[:, None, None] & conditions[:, None])

    def with_twins(self, runs: Mask) -> Mask:
        """The runs, and those that give the same results."""
        methods, conditions = self.twins
        firsts = np.zeros_like(runs)
        method, condition, trial = np.nonzero(runs)
        firsts[methods[method], conditions[condition], trial] = True
        return np.asarray(firsts[np.ix_(methods, conditions)])

    @cached_property
    def blocks(self) -> list[Block]:
        """Early trials first."""
        split = len(self.sweep.method_axes)
        methods = np.arange(self.shape[0]).reshape(self.stored_shape[:split])
        conditions = np.arange(self.shape[1]).reshape(self.stored_shape[split:-1])
        counts = [math.ceil(length / chunk) for length, chunk in zip(self.stored_shape, self.chunks, strict=True)]
        blocks = []
        for index in sorted(itertools.product(*map(range, counts)), key=lambda index: index[::-1]):
            spans = zip(index, self.chunks, self.stored_shape, strict=True)
            region = tuple(slice(place * chunk, min((place + 1) * chunk, length)) for place, chunk, length in spans)
            trials = np.arange(region[-1].start, region[-1].stop)
            blocks.append(
                Block(index, region, methods[region[:split]].ravel(), conditions[region[split:-1]].ravel(), trials)
            )
        return blocks

    def positions(self, other: Sweep) -> tuple[Array, Array]:
        """For each of our methods and conditions, the index of the same one in another sweep, or −1."""
        found = []
        for ours, theirs in ((self.sweep.methods, other.methods), (self.sweep.conditions, other.conditions)):
            places = {cell.identity: index for index, cell in enumerate(theirs) if not cell.skipped}
            found.append(np.array([-1 if cell.skipped else places.get(cell.identity, -1) for cell in ours]))
        return found[0], found[1]

    def covered_by(self, other: Sweep) -> Mask:
        """The runs that another sweep has too."""
        methods, conditions = self.positions(other)
        return np.asarray(
            (methods >= 0)[:, None, None] & (conditions >= 0)[:, None] & (np.arange(self.shape[2]) < other.trials)
        )
