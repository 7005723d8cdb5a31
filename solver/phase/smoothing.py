"""Smoothing a field's phase with Zernike terms, without unwrapping it pixel by pixel, which now and then slips by 2π.

The coefficients c start from the field's local slopes, and then maximise |Σ x · exp(−iZc)| on the complex field
itself. If any patch of the pupil is left out of phase, a second start is grown from the centre, and the better wins.
"""

import math
from functools import cached_property

import numpy as np

from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.model.zernike import TERMS, fringe_terms, zernike_basis
from drapsweep.solver.phase.unwrapping import Growth, Slopes, turned_back

_CELL_STEPS = 3
_QUICK_STEPS = 10
_NEWTON_STEPS = 40
_RESEMBLANCE = 0.7  # the share of a field's light that must add up in phase with a guide's


class ZernikeFit:
    """Fits the first `count` Fringe terms over a pupil's aperture. Fields are given on the pupil's window."""

    def __init__(self, optics: Optics, pupil: RealArray, count: int = TERMS) -> None:
        amplitude = pupil[optics.window]
        self.inside = amplitude > 0
        rho, theta = (coordinate[optics.window] for coordinate in optics.polar())
        maps = zernike_basis(fringe_terms(count), rho, theta)
        self.basis = np.ascontiguousarray(maps[:, self.inside])  # terms × aperture pixels
        self._bases = {np.dtype(complex): self.basis, np.dtype(np.complex64): self.basis.astype(np.float32)}
        self._projector = np.linalg.pinv(self.basis @ self.basis.T, rcond=1e-12, hermitian=True)
        self._amplitude = amplitude[self.inside]
        self._rho = rho[self.inside]
        self._pixels = np.flatnonzero(self.inside)
        weights = self._amplitude / amplitude.sum()
        self._inverse_gram = np.linalg.pinv(self.basis * weights @ self.basis.T, rcond=1e-7, hermitian=True)
        self._slopes = Slopes(amplitude, maps, optics.radius)
        self._maps = (maps * self.inside).reshape(count, -1).astype(np.float32)
        self._mask = self.inside * np.complex64(1)

    @cached_property
    def _growth(self) -> Growth:
        return Growth(self._amplitude, self._rho, self.basis, [n for n, _ in fringe_terms(len(self.basis))])

    @cached_property
    def covariance(self) -> RealArray:
        """Of the terms over the aperture: cᵀ · covariance · c is the variance of the phase Zc."""
        return np.cov(self.basis, bias=True)

    def project(self, phase: RealArray) -> RealArray:
        """The least-squares coefficients of an unwrapped phase, given on the aperture's pixels."""
        return np.asarray(self._projector @ (self.basis @ phase))

    def weights(self) -> RealArray:
        """Of each pixel in each of those coefficients."""
        return np.asarray(self._projector @ self.basis)

    def __call__(self, field: ComplexArray, tolerance: float) -> RealArray:
        """Coefficients in radians RMS, piston 0, to about `tolerance` radians."""
        x = field[self.inside]
        basis = self._bases[field.dtype]
        (c,), settled = self._climb(x[None], basis, self._start(field[None]), tolerance, _QUICK_STEPS)
        if not settled:
            c = self._newton(x, c, basis, tolerance)
        rest = turned_back(x, c.astype(basis.dtype) @ basis)
        if self._amplitude.min() < self._amplitude.max() / 2 or self._out_of_phase(rest):  # a dim rim can hide a slip
            other = self._newton(x, self._growth(x, c), basis, tolerance)
            if abs(turned_back(x, other @ self.basis).sum()) > abs(rest.sum()):
                c = other
        return np.concatenate([[0], c[1:]])

    def roughly(self, fields: ComplexArray, guide: RealArray) -> RealArray:
        """For a run's earlier fields, by one step on the pixels: good enough for a curve, and several times cheaper.

        Those that resemble the `guide`, the fit of a later one, start from it.
        """
        cells = self._cells_left(fields, guide[None])
        c = guide + self._on_cells(cells)
        unlike = np.abs(cells.sum(axis=(1, 2))) < _RESEMBLANCE * np.abs(cells).sum(axis=(1, 2))
        if unlike.any():
            c[unlike] = self._start(fields[unlike])
        x = fields.reshape(len(fields), -1).take(self._pixels, axis=1)
        return self._climb(x, self._bases[fields.dtype], c, 0, 1)[0]

    def _start(self, fields: ComplexArray) -> RealArray:
        c = self._slopes.between_pixels(fields * self._mask)
        return np.asarray(c + self._on_cells(self._cells_left(fields, c)))

    def _cells_left(self, fields: ComplexArray, c: RealArray) -> ComplexArray:
        """The sum of x · exp(−iZc) over each cell."""
        phases = (c.astype(np.float32) @ self._maps).reshape(-1, *self.inside.shape)
        return self._slopes.binned(fields * turned_back(np.broadcast_to(self._mask, phases.shape), phases))

    def _on_cells(self, cells: ComplexArray) -> RealArray:
        start = self._slopes.between_cells(cells)
        return self._climb(cells.reshape(len(cells), -1), self._slopes.means, start, 0, _CELL_STEPS)[0]

    def _out_of_phase(self, rest: ComplexArray) -> bool:
        """Whether any cell adds under a quarter of its share to Σ x · exp(−iZc), and more than noise explains."""
        rest = rest / (rest.sum() or 1)
        window = np.zeros((2, *self.inside.shape))
        window[0, self.inside] = rest.real
        window[1, self.inside] = np.mean(rest.imag**2)
        sums, variances = self._slopes.binned(window)
        shares = self._slopes.light[0] / self._amplitude.sum()
        return bool((sums < np.minimum(shares / 4, shares - 3.5 * np.sqrt(variances))).any())

    def _climb(
        self, x: ComplexArray, basis: RealArray, c: RealArray, tolerance: float, steps: int
    ) -> tuple[RealArray, bool]:
        """Steps with the Gram matrix, which is nearly the Hessian while the amplitude is nearly the pupil's."""
        for _ in range(steps):
            rest = turned_back(x, c.astype(basis.dtype) @ basis)
            total = rest.sum(axis=1, keepdims=True)
            rest *= total.conj() / np.maximum(np.abs(total) ** 2, 1e-30)
            step = (np.ascontiguousarray(rest.imag) @ basis.T) @ self._inverse_gram
            length = np.linalg.norm(step[:, 1:], axis=1, keepdims=True)
            c = c + step / np.maximum(length, 1)
            if length.max() < tolerance:
                return c, True
        return c, False

    def _newton(self, x: ComplexArray, c: RealArray, basis: RealArray, tolerance: float) -> RealArray:
        """Newton's method, with the curvature kept positive and each step halved until it gains."""

        def aligned(c: RealArray) -> tuple[ComplexArray, float]:
            rest = turned_back(x, c.astype(basis.dtype) @ basis)
            total = complex(rest.sum(dtype=complex))
            return rest * (total.conjugate() / max(abs(total), 1e-30) ** 2), abs(total)

        rest, match = aligned(c)
        for _ in range(_NEWTON_STEPS):
            if not math.isfinite(match):
                break
            curvatures, directions = np.linalg.eigh((basis * rest.real @ basis.T).astype(float))
            step = directions @ (directions.T @ (basis @ rest.imag) / np.maximum(np.abs(curvatures), 1e-3))
            step /= max(1.0, float(np.linalg.norm(step)))
            while np.linalg.norm(step) > tolerance:
                trial = aligned(c + step)
                if trial[1] >= match * (1 - 4 * np.finfo(basis.dtype).eps):
                    break
                step /= 2
            else:
                return np.asarray(c + step)
            c = c + step
            rest, match = trial
        return c
