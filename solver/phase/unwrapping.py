"""First guesses at the Zernike coefficients of a wrapped, noisy phase."""

import math

import numpy as np

from drapsweep.solver.arrays import ComplexArray, RealArray

_CELLS_PER_RADIUS = 11
_RINGS = np.linspace(0.5, 1, 16)


def turned_back(fields: ComplexArray, phases: RealArray) -> ComplexArray:
    """x · exp(−iΦ). NumPy's real sine and cosine are many times faster than its complex exponential."""
    turn = np.empty(fields.shape, fields.dtype)
    turn.real = np.cos(phases)
    turn.imag = np.sin(-phases)
    turn *= fields
    return turn


def _joined(down: ComplexArray, right: ComplexArray) -> ComplexArray:
    return np.hstack([down.reshape(len(down), -1), right.reshape(len(right), -1)])


def _least_squares(steps: RealArray, weight: RealArray) -> RealArray:
    return np.asarray((np.linalg.pinv(steps * weight @ steps.T, rcond=1e-7, hermitian=True) @ (steps * weight)).T)


class Slopes:
    """Fits to phase steps, which cannot slip by 2π, in square cells of a few pixels.

    `amplitude` and the terms' `maps` are on the pupil's window, and so are the fields, which come stacked.
    """

    def __init__(self, amplitude: RealArray, maps: RealArray, radius: float) -> None:
        side = len(amplitude)
        cell = max(1, round(radius / _CELLS_PER_RADIUS))
        self._cells = (np.arange(side)[:, None] // cell == np.arange(math.ceil(side / cell))).astype(np.float32)
        down = amplitude[1:, :-1] * amplitude[:-1, :-1]
        right = amplitude[:-1, 1:] * amplitude[:-1, :-1]
        weight = self._sums(down[None], right[None])[0]
        rises = self._sums(down * np.diff(maps, axis=1)[..., :-1], right * np.diff(maps, axis=2)[:, :-1])
        self._from_pixels = _least_squares(rises / np.where(weight > 0, weight, 1), weight)
        self.light = light = self.binned(amplitude[None])
        means = self.binned(amplitude * maps) / np.where(light > 0, light, 1)
        self.means = means.reshape(len(maps), -1).astype(np.float32)  # of each term over each cell
        weight = _joined(np.minimum(light[:, 1:], light[:, :-1]), np.minimum(light[..., 1:], light[..., :-1]))[0]
        self._from_cells = _least_squares(_joined(np.diff(means, axis=1), np.diff(means, axis=2)), weight)

    def binned(self, fields: ComplexArray) -> ComplexArray:
        """The sum over each cell."""
        cells = self._cells[: fields.shape[-1]]
        rows = (cells.T @ fields.view(fields.real.dtype)).view(fields.dtype)  # a real product is four times cheaper
        return np.asarray(rows @ cells)

    def _sums(self, down: ComplexArray, right: ComplexArray) -> ComplexArray:
        return _joined(self.binned(down), self.binned(right))

    def between_pixels(self, fields: ComplexArray) -> RealArray:
        """It follows the steepest wavefront, but feels each pixel's noise."""
        behind = fields[:, :-1, :-1].conj()
        steps = self._sums(fields[:, 1:, :-1] * behind, fields[:, :-1, 1:] * behind)
        return np.asarray(np.angle(steps) @ self._from_pixels)

    def between_cells(self, cells: ComplexArray) -> RealArray:
        """Of `binned` fields: the noise averages out, but the wavefront must be gentle."""
        steps = _joined(cells[:, 1:] * cells[:, :-1].conj(), cells[..., 1:] * cells[..., :-1].conj())
        return np.asarray(np.angle(steps) @ self._from_cells)


class Growth:
    """A fit that trusts a guess only at the pupil's centre, and grows outwards ring by ring.

    Slopes fail at the rim, where the light is dim or the wavefront steep. Here each ring is predicted by the fit inside
    it, which a prior of 1/n rad on each coefficient keeps from running wild. Arrays are on the aperture's pixels.
    """

    def __init__(self, amplitude: RealArray, rho: RealArray, basis: RealArray, orders: list[int]) -> None:
        self._outwards = np.argsort(rho, kind="stable")
        ends = np.searchsorted(rho[self._outwards], _RINGS, side="right")
        self._ends = np.unique(ends.clip(min=math.ceil(len(rho) / 5)))
        weighted = (basis * amplitude)[:, self._outwards]
        self._grams = [weighted[:, :end] @ weighted[:, :end].T for end in self._ends]
        self._basis = basis[:, self._outwards].astype(np.float32)
        self._weighted = weighted.astype(np.float32)
        self._prior = np.array(orders, float) ** 2

    def _rest(self, x: ComplexArray, c: RealArray, end: int) -> ComplexArray:
        return turned_back(x[:end], c.astype(np.float32) @ self._basis[:, :end])

    def __call__(self, x: ComplexArray, c: RealArray) -> RealArray:
        x = x[self._outwards].astype(np.complex64)
        first = self._ends[0]
        gram = self._grams[0]
        x *= gram[0, 0] / (self._rest(x, c, first) @ self._weighted[0, :first] or 1)  # the pupil's scale and piston
        pull = (np.mean(self._rest(x, c, first).imag ** 2) + 1e-4) * self._prior
        c = np.linalg.solve(gram + np.diag(pull), gram @ c)
        for end, gram in zip(self._ends, self._grams, strict=True):
            for _ in range(2):
                gradient = self._weighted[:, :end] @ np.ascontiguousarray(self._rest(x, c, end).imag) - pull * c
                c = c + np.linalg.solve(gram + np.diag(pull), gradient)
        return c
