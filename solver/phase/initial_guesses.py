"""These classes make initial guesses at the Zernike coefficients c of a wrapped, noisy phase.

Below, x is the complex field, the columns of Z are the Zernike terms, and a is the pupil's amplitude.

`SlopeFit` uses the phase differences between neighbours p and q, which need no unwrapping while they are under π. It
solves by weighted least squares

    (Zc)_q − (Zc)_p ≈ arg(x_q · conj(x_p)).

To reduce the noise, either the products or the field itself are first summed over *bins*, which are squares of a few
pixels.

`OutwardFit` fits ever larger discs about the pupil's centre. On the pixels of each disc it takes the steps

    Δc = (G + sP)⁻¹ (Zᵀ(a · Im(x · exp(−iZc))) − sPc),    G = Zᵀ diag(a²) Z,    P = diag(n²),

with x scaled to the amplitude a. Here n is each term's radial order, so P is the precision of a Gaussian prior with a
standard deviation of 1/n rad. The prior's strength s is the noise variance, estimated on the first disc.
"""

import math

import numpy as np

from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.model.phasors import subtract_phase

_BINS_PER_RADIUS = 11
_RCOND = 1e-7  # the cutoff of the pseudo-inverse, since float32 cannot resolve a smaller eigenvalue
_DISC_RADII = np.linspace(0.5, 1, 16)  # in pupil radii
_FIRST_DISC_DIVISOR = 5  # the first disc holds at least a fifth of the aperture, even if the centre is obscured
_STEPS_PER_DISC = 2
_MIN_PRIOR_STRENGTH = 1e-4  # added to s, in rad², so that the prior acts even without noise


def _join_directions(down: ComplexArray, right: ComplexArray) -> ComplexArray:
    """Flatten the values for vertical and for horizontal neighbours, and join them into one row for each field."""
    return np.concatenate([down.reshape(len(down), -1), right.reshape(len(right), -1)], axis=1)


class _DifferenceFit:
    """A weighted least-squares fit of Zernike terms to the phase differences between neighbours.

    It works in float32, which is enough for a guess.
    """

    def __init__(self, differences: RealArray, weight: RealArray) -> None:
        """Prepare the fit from each term's `differences` (terms × pairs of neighbours) and each pair's `weight`."""
        self._lit = np.flatnonzero(weight)
        weighted = differences * weight
        solver = np.linalg.pinv(weighted @ differences.T, rcond=_RCOND, hermitian=True) @ weighted
        self._solver = np.ascontiguousarray(solver.T[self._lit], np.float32)

    def __call__(self, products: ComplexArray) -> RealArray:
        """Return the coefficients for each row of `products`, which holds x_q · conj(x_p) for each pair."""
        lit = products.take(self._lit, axis=1)
        return np.asarray(np.arctan2(lit.imag, lit.real) @ self._solver, float)


class SlopeFit:
    """A fit of Zernike terms to a field's local phase slopes, which cannot slip by 2π as unwrapping can.

    `amplitude` and the terms' `maps` are given on the pupil's window, and `radius` is the pupil's radius in pixels. The
    methods take several fields at once, stacked along the first axis.
    """

    def __init__(self, amplitude: RealArray, maps: RealArray, radius: float) -> None:
        side = len(amplitude)
        bin_size = max(1, round(radius / _BINS_PER_RADIUS))
        self._bin_size = bin_size
        bins_per_side = math.ceil(side / bin_size)
        bin_of_line = np.arange(side) // bin_size
        # For each pixel, the flat index of its bin.
        self.bin_indices = bin_of_line[:, None] * bins_per_side + bin_of_line
        self._binning_matrix = (bin_of_line[:, None] == np.arange(bins_per_side)).astype(np.float32)
        # A pair of neighbouring pixels has the weight a_p · a_q. Each bin gives one equation for each direction, from
        # the weighted mean of the terms' differences over its pairs.
        down = amplitude[1:, :-1] * amplitude[:-1, :-1]
        right = amplitude[:-1, 1:] * amplitude[:-1, :-1]
        weight = self._sum_and_join(down[None], right[None])[0]
        term_differences = self._sum_and_join(
            down * np.diff(maps, axis=1)[..., :-1], right * np.diff(maps, axis=2)[:, :-1]
        )
        self._pixel_fit = _DifferenceFit(term_differences / np.where(weight > 0, weight, 1), weight)
        light = self.sum_bins(amplitude[None])
        means = self.sum_bins(amplitude * maps) / np.where(light > 0, light, 1)
        self.lit_bins = np.flatnonzero(light)  # the flat indices of the bins that overlap the aperture
        # The amplitude-weighted mean of each term over each of those bins.
        self.term_means = means.reshape(len(maps), -1).take(self.lit_bins, axis=1).astype(np.float32)
        # A pair of neighbouring bins is weighted by the light of the dimmer bin.
        dimmer = np.minimum(light[:, 1:], light[:, :-1]), np.minimum(light[..., 1:], light[..., :-1])
        weight = _join_directions(*dimmer)[0]
        self._bin_fit = _DifferenceFit(_join_directions(np.diff(means, axis=1), np.diff(means, axis=2)), weight)

    def sum_bins(self, fields: ComplexArray) -> ComplexArray:
        """Return the sum of each field over each bin."""
        if self._bin_size == 1:
            return fields
        binning = self._binning_matrix[: fields.shape[-1]]  # the products of neighbours are one pixel narrower
        rows = (binning.T @ fields.view(fields.real.dtype)).view(fields.dtype)  # a real product is 4 times cheaper
        return np.asarray(rows @ binning)

    def _sum_and_join(self, down: ComplexArray, right: ComplexArray) -> ComplexArray:
        return _join_directions(self.sum_bins(down), self.sum_bins(right))

    def fit_between_pixels(self, fields: ComplexArray) -> RealArray:
        """Return coefficients fitted to the phase differences between neighbouring pixels.

        This fit can follow the steepest wavefronts, but it is sensitive to the noise of each pixel.
        """
        conjugate = fields[:, :-1, :-1].conj()
        products = self._sum_and_join(fields[:, 1:, :-1] * conjugate, fields[:, :-1, 1:] * conjugate)
        return self._pixel_fit(products)

    def fit_between_bins(self, bins: ComplexArray) -> RealArray:
        """Return coefficients fitted to the phase differences between neighbouring bins, as `sum_bins` gives them.

        The noise averages out within a bin, but the wavefront must have gentle slopes.
        """
        products = _join_directions(bins[:, 1:] * bins[:, :-1].conj(), bins[..., 1:] * bins[..., :-1].conj())
        return self._bin_fit(products)


class _Disc:
    """The pixels within some radius of the pupil's centre, with the Gram matrix G of the terms over them.

    `basis` holds the terms on those pixels, and `weighted` holds the terms times the pupil's amplitude.
    """

    def __init__(self, basis: RealArray, weighted: RealArray, gram: RealArray, orders: RealArray) -> None:
        self.basis = basis
        self.weighted = weighted
        self.gram = gram
        # Find V with Vᵀ(G + P)V = I and VᵀPV = diag(λ). Then (G + sP)⁻¹ = V diag(1 / (1 + (s − 1)λ)) Vᵀ, so no
        # system has to be solved for a new strength s.
        prior = np.diag(orders**2)
        root = np.linalg.inv(np.linalg.cholesky(self.gram + prior)).T
        self._eigenvalues, rotation = np.linalg.eigh(root.T @ prior @ root)
        self._eigenvectors = root @ rotation

    def residual(self, x: ComplexArray, c: RealArray) -> ComplexArray:
        """Return x · exp(−iZc) on the disc. The pixels of `x` must be sorted by their distance from the centre."""
        return subtract_phase(x[: self.basis.shape[1]], c.astype(np.float32) @ self.basis)

    def solve(self, strength: float, gradient: RealArray) -> RealArray:
        """Return (G + strength · P)⁻¹ · gradient."""
        return np.asarray(
            self._eigenvectors @ (gradient @ self._eigenvectors / (1 + (strength - 1) * self._eigenvalues))
        )


class OutwardFit:
    """A fit that trusts an initial guess only at the pupil's centre, and extends it outwards ring by ring.

    A fit to the slopes fails at the rim, where the light is dim or the wavefront is steep. Here, the fit to one disc
    predicts the phase in the next ring, and the prior keeps this extrapolation small. Arrays have one value for each
    pixel of the aperture. `rho` is the radius of each pixel, and `orders` is the radial order of each term.
    """

    def __init__(self, amplitude: RealArray, rho: RealArray, basis: RealArray, orders: list[int]) -> None:
        self._pixels_by_radius = np.argsort(rho, kind="stable")
        ends = np.searchsorted(rho[self._pixels_by_radius], _DISC_RADII, side="right")
        ends = np.unique(ends.clip(min=math.ceil(len(rho) / _FIRST_DISC_DIVISOR)))
        self._orders = np.array(orders, float)
        weighted = (basis * amplitude)[:, self._pixels_by_radius]
        terms = np.array(basis[:, self._pixels_by_radius], np.float32, order="C")
        weighted_terms = np.array(weighted, np.float32, order="C")
        self._discs = [
            _Disc(terms[:, :end], weighted_terms[:, :end], weighted[:, :end] @ weighted[:, :end].T, self._orders)
            for end in ends
        ]

    def __call__(self, x: ComplexArray, c: RealArray) -> RealArray:
        """Return the coefficients of the field `x`, starting from the guess `c`."""
        x = x[self._pixels_by_radius].astype(np.complex64)
        centre = self._discs[0]
        # Give x the pupil's scale, and remove its piston.
        x *= centre.gram[0, 0] / (centre.residual(x, c) @ centre.weighted[0] or 1)
        strength = float(np.mean(centre.residual(x, c).imag ** 2)) + _MIN_PRIOR_STRENGTH
        prior_precision = strength * self._orders**2
        c = centre.solve(strength, centre.gram @ c)  # keeps only what the first disc determines of the guess
        for disc in self._discs:
            for _ in range(_STEPS_PER_DISC):
                gradient = disc.weighted @ disc.residual(x, c).imag.copy() - prior_precision * c
                c = c + disc.solve(strength, gradient)
        return c
