"""A pupil's pixels as small, tilted squares.

Point samples of a pupil give an image that repeats, so light that leaves the frame comes back on its other side. Cut
into several parts a side, the same pupil has an image that repeats only after as many frames.
"""

import numpy as np
from scipy import sparse

from drapsweep.solver.arrays import Array, Mask, RealArray

_ROUGH = 1.0  # radians: a phase whose third differences are mostly larger has no slope to speak of


def _slopes(numbers: Array, axis: int) -> sparse.csr_array:
    """Central differences along an axis, one-sided at a rim. `numbers` counts the pixels, and is −1 outside."""
    padded = np.pad(numbers, 1, constant_values=-1)
    inside = padded >= 0
    own = padded[inside]
    before = np.roll(padded, 1, axis)[inside]
    after = np.roll(padded, -1, axis)[inside]
    weight = 1 / np.maximum(np.add(before >= 0, after >= 0, dtype=int), 1)
    ends = np.concatenate([np.where(after >= 0, after, own), np.where(before >= 0, before, own)])
    return sparse.csr_array((np.concatenate([weight, -weight]), (np.tile(own, 2), ends)), shape=(len(own),) * 2)


class Facets:
    """From values on the pixels `inside` a pupil's window to a square of samples, `parts` a side in each pixel."""

    def __init__(self, inside: Mask, radius: float, parts: int) -> None:
        self.parts = parts
        self._inside = inside
        side = len(inside) * parts
        places = (np.arange(side) + 0.5) / parts - len(inside) / 2
        self.line = places / radius  # of the samples along either axis, in pupil radii
        self.spacing = 1 / (parts * radius)
        numbers = np.full(inside.shape, -1)
        numbers[inside] = np.arange(inside.sum())
        owners = numbers.repeat(parts, axis=0).repeat(parts, axis=1).ravel()
        lit = np.flatnonzero(owners >= 0)
        self._flat = sparse.csr_array((np.ones(len(lit)), (lit, owners[lit])), shape=(side**2, inside.sum()))
        offsets = places - np.rint(places)
        down = sparse.diags_array(offsets.repeat(side)) @ self._flat @ _slopes(numbers, 0)
        across = sparse.diags_array(np.tile(offsets, side)) @ self._flat @ _slopes(numbers, 1)
        self._tilted = self._flat + down + across
        self._gathering = self._tilted.T.tocsr()

    def _squares(self, operator: sparse.csr_array, values: Array) -> Array:
        return np.asarray((operator @ values.T).T.reshape(*values.shape[:-1], len(self.line), len(self.line)))

    def flat(self, values: Array) -> Array:
        """Each pixel's value all over it. `values` is … × pixels."""
        return self._squares(self._flat, values)

    def tilted(self, values: Array) -> Array:
        """Each pixel's value, with the slope that its neighbours give it."""
        return self._squares(self._tilted, values)

    def gathered(self, square: Array) -> Array:
        """The adjoint of `tilted`."""
        return np.asarray(self._gathering @ square.ravel())

    def of_phase(self, phase: RealArray) -> RealArray:
        """Of a phase on the window: tilted, unless it is a random mask."""
        values = phase[self._inside]
        third = np.diff(values, 3)  # along the rows, but for the few that span two
        if np.median(np.abs(third)) > _ROUGH and np.ptp(values) <= 2 * np.pi:
            return self.flat(values)
        return self.tilted(values - values.mean())
