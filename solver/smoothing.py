"""Smoothing a field's phase with Zernike terms, without unwrapping it.

Unwrapping a noisy phase now and then slips by 2π. So the coefficients c start from the field's local slopes, which
cannot slip, and then maximise |Σ x · exp(−iZc)| on the complex field itself.
"""

import math

import numpy as np

from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.optics import Optics
from drapsweep.solver.zernike import TERMS, fringe_terms, zernike_basis

_CELLS_PER_RADIUS = 11
_QUICK_STEPS, _NEWTON_STEPS = 12, 40


def _turned_back(fields: ComplexArray, phases: RealArray) -> ComplexArray:
    """x · exp(−iΦ). NumPy's real sine and cosine are many times faster than its complex exponential."""
    turn = np.empty_like(fields)
    turn.real, turn.imag = np.cos(phases), np.sin(-phases)
    turn *= fields
    return turn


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
        self._weights = amplitude[self.inside] / amplitude.sum()
        self._inverse_gram = np.linalg.pinv(self.basis * self._weights @ self.basis.T, rcond=1e-7, hermitian=True)

        self._cells = np.arange(0, len(amplitude) - 1, max(1, round(optics.radius / _CELLS_PER_RADIUS)))
        down, right = amplitude[1:, :-1] * amplitude[:-1, :-1], amplitude[:-1, 1:] * amplitude[:-1, :-1]
        weight = self._cell_sums(down[None], right[None])[0]
        rises = self._cell_sums(down * np.diff(maps, axis=1)[..., :-1], right * np.diff(maps, axis=2)[:, :-1])
        slopes = rises / np.where(weight > 0, weight, 1)
        self._from_slopes = (np.linalg.pinv(rises @ slopes.T, rcond=1e-7, hermitian=True) @ rises).T

    def _cell_sums(self, down: ComplexArray, right: ComplexArray) -> ComplexArray:
        pairs = np.stack([down, right], axis=1)
        sums = np.add.reduceat(np.add.reduceat(pairs, self._cells, axis=3), self._cells, axis=2)
        return np.asarray(sums.reshape(len(pairs), -1))

    def _by_slopes(self, fields: ComplexArray) -> RealArray:
        """The fit to the mean phase step between neighbours in each small cell."""
        behind = fields[:, :-1, :-1].conj()
        steps = self._cell_sums(fields[:, 1:, :-1] * behind, fields[:, :-1, 1:] * behind)
        return np.asarray(np.angle(steps) @ self._from_slopes)

    def project(self, phase: RealArray) -> RealArray:
        """The least-squares coefficients of an unwrapped phase, given on the aperture's pixels."""
        return np.asarray(self._projector @ (self.basis @ phase))

    def __call__(self, fields: ComplexArray, tolerance: float) -> RealArray:
        """Coefficients in radians RMS, piston 0, for each of a stack of fields, to about `tolerance` radians."""
        basis = self._bases[fields.dtype]
        fields = fields * self.inside
        x = fields[:, self.inside]
        c = self._by_slopes(fields)
        unsettled = np.arange(len(x))
        # With a nearly uniform amplitude the Gram matrix is nearly the Hessian, and all fields can step together.
        for _ in range(_QUICK_STEPS):
            rest = _turned_back(x[unsettled], c[unsettled].astype(basis.dtype) @ basis)
            total = rest.sum(axis=1, keepdims=True)
            rest *= total.conj() / np.maximum(np.abs(total) ** 2, 1e-30)
            step = (np.ascontiguousarray(rest.imag) @ basis.T) @ self._inverse_gram
            length = np.linalg.norm(step[:, 1:], axis=1, keepdims=True)
            c[unsettled] += step / np.maximum(length, 1)
            unsettled = unsettled[length[:, 0] > tolerance]
            if not len(unsettled):
                break
        for index in unsettled:
            c[index] = self._newton(x[index], c[index], basis, tolerance)
        c[:, 0] = 0
        return c

    def _newton(self, x: ComplexArray, c: RealArray, basis: RealArray, tolerance: float) -> RealArray:
        """Newton's method, with the curvature kept positive and each step halved until it gains."""

        def aligned(c: RealArray) -> tuple[ComplexArray, float]:
            rest = _turned_back(x, c.astype(basis.dtype) @ basis)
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
            c, (rest, match) = c + step, trial
        return c
