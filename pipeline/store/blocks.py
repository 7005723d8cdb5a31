"""The runs of a sweep as a grid of cells × trials, cut into blocks. A block is one chunk of the store."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drapsweep.pipeline.study.cells import NOWHERE
from drapsweep.pipeline.study.records import Records
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import format_value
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
    """One chunk of the store, and the runs that belong to it. A cell belongs to the chunk that has its first place."""

    index: tuple[int, ...]
    region: tuple[slice, ...]  # of the store's arrays
    places: Array  # of the cube, ascending
    cells: Array  # ascending
    trials: Array  # counted from 0, whatever `first_trial` is

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cells), len(self.trials)

    @property
    def runs(self) -> tuple[Array, ...]:
        """The block's index into an array of cells × trials."""
        return np.ix_(self.cells, self.trials)


class BlockGrid:
    """A sweep's runs, as cells × trials. Each run belongs to exactly one of the `blocks`."""

    def __init__(self, sweep: Sweep, chunks: tuple[int, ...] | None = None) -> None:
        self.sweep = sweep
        self.layout = sweep.layout
        self.cells = sweep.cells
        self.shape = (len(self.cells), sweep.trials)
        self.stored_shape = (*sweep.shape, sweep.trials)
        runs = max(1, min(_BLOCK_RUNS, _BLOCK_BYTES // sweep.variables.bytes_per_run))
        self.chunks = chunks or _chunk_shape(self.stored_shape, runs)

    @property
    def bytes(self) -> int:
        """The size of the store before compression."""
        return math.prod(self.stored_shape) * self.sweep.variables.bytes_per_run

    def run_name(self, cell: int, trial: int) -> str:
        """Return the words that select a run, such as "algorithm=drap noise.snr_db=10 trial=3"."""
        method, condition = self.cells.specs(cell)
        point = {"algorithm": method.algorithm.name} | self.sweep.point_of(method) | self.sweep.point_of(condition)
        point["trial"] = self.sweep.trial_numbers[trial]
        return " ".join(f"{key}={format_value(value)}" for key, value in point.items())

    def blank(self, block: Block) -> Records:
        return self.sweep.variables.blank(block.shape)

    @property
    def _blocks_along(self) -> list[int]:
        return [math.ceil(length / chunk) for length, chunk in zip(self.stored_shape, self.chunks, strict=True)]

    @cached_property
    def blocks(self) -> list[Block]:
        """All the blocks, with the early trials first."""
        numbers = np.arange(self.sweep.size(), dtype=np.int32).reshape(self.sweep.shape)
        is_first = np.zeros(numbers.size, bool)
        is_first[self.layout.first] = True
        blocks = []
        for index in sorted(itertools.product(*map(range, self._blocks_along)), key=lambda index: index[::-1]):
            spans = zip(index, self.chunks, self.stored_shape, strict=True)
            region = tuple(slice(place * chunk, min((place + 1) * chunk, length)) for place, chunk, length in spans)
            places = numbers[region[:-1]].ravel()
            trials = np.arange(region[-1].start, region[-1].stop)
            blocks.append(Block(index, region, places, self.layout.cell[places[is_first[places]]], trials))
        return blocks

    def _block_at(self, places: Array, trials: Array | int) -> Array:
        along = (*np.unravel_index(places, (1, *self.sweep.shape))[1:], np.broadcast_to(trials, places.shape))
        index = [place // chunk for place, chunk in zip(along, self.chunks, strict=True)]
        return np.asarray(np.ravel_multi_index(index[::-1], self._blocks_along[::-1]))

    def block_of(self, cells: Array, trials: Array) -> Array:
        """Return the index into `blocks` of each of those runs."""
        return self._block_at(self.layout.first[cells], trials)

    @cached_property
    def _copies(self) -> Array:
        """The places that repeat a cell of another block."""
        is_repeat = self.layout.cell != NOWHERE
        is_repeat[self.layout.first] = False
        repeats = np.flatnonzero(is_repeat)
        return np.asarray(repeats[self._block_at(repeats, 0) != self.block_of(self.layout.cell[repeats], np.array(0))])

    def blocks_with_copies(self, block: Block, cells: Array) -> list[Block]:
        """Return the other blocks whose chunks repeat some of these cells of a block."""
        places = self._copies[np.isin(self.layout.cell[self._copies], cells)]
        return [self.blocks[index] for index in np.unique(self._block_at(places, block.trials[0])).tolist()]


def runs_among(sweep: Sweep, other: Sweep, runs: Mask | bool = True) -> Mask:
    """Return the runs of a sweep that are among some `runs` of another; by default, among any of its runs."""

    def shared_trials(one: Sweep, other: Sweep) -> slice:
        offset = other.first_trial - one.first_trial
        return slice(max(offset, 0), max(offset + other.trials, 0))

    positions = sweep.cells.positions(other.cells)
    found = positions != NOWHERE
    ours = np.zeros((len(sweep.cells), sweep.trials), bool)
    theirs = np.broadcast_to(runs, (len(other.cells), other.trials))
    ours[found, shared_trials(sweep, other)] = theirs[positions[found], shared_trials(other, sweep)]
    return ours


def overlap(wanted: Array, held: Array) -> tuple[Array, Array]:
    """Return the indices, in each of two arrays, of the numbers that both have. Those that are `held` must ascend."""
    here = np.flatnonzero(np.isin(wanted, held))
    return here, np.searchsorted(held, wanted[here])
