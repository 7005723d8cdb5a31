"""A phase with one value a pixel: whether the images ask for it, and how rough they say that it is.

Its prior is Gaussian, with the energy (α₁‖∇δ‖² + α₂‖∇∇δ‖²)/2 of whatever Zernike terms cannot express. So its
spectrum lies between f⁻² and f⁻⁴, as those of polished glass and of turbulence do. The evidence for α₁ and α₂ is
worked out frequency by frequency, as if the pupil had no rim.
"""

import math
from functools import cached_property

import numpy as np
import scipy.fft
from scipy import ndimage, sparse

from drapsweep.solver.arrays import Mask, RealArray
from drapsweep.solver.likelihood.model import PupilModel
from drapsweep.solver.phase.coefficients import fit_of
from drapsweep.solver.phase.pixelwise import differences, steps

_BANDS_AN_OCTAVE = 3
_PADDING = 1.2  # of the pupil's window, so that its opposite rims are no neighbours
_DRAWS = 3  # of noise, from which the images' information is read
_FEWEST_MODES = 8  # in a band that is tested
_TRIED = np.logspace(-4, 3, 57)  # each α's share of the precision, in the first band that is used
_RESOLVED = 1.0  # the prior's power over the noise's, in a band that the α's are read from
_RESOLVED_AT_FIRST = 3.0  # the same for the start, whose noise is not known
_FEWEST_BANDS = 3
_TAPER = 0.2  # of the pupil's radius
_LEAST_INFORMATION = 1e-9  # of the most, at any frequency


class Bands:
    """Rings of spatial frequency, for values on the pixels of a model's aperture."""

    def __init__(self, model: PupilModel) -> None:
        optics = model.instrument.optics
        self.inside = model.instrument.aperture[optics.window]
        self._side = scipy.fft.next_fast_len(math.ceil(_PADDING * len(self.inside)), real=True)
        fy = np.fft.fftfreq(self._side)[:, None]
        fx = np.fft.rfftfreq(self._side)
        self.laplacian: RealArray = 4 * np.sin(np.pi * fy) ** 2 + 4 * np.sin(np.pi * fx) ** 2  # the spectrum of −∇²
        self.cycles: RealArray = np.maximum(np.hypot(fy, fx) * 2 * optics.radius, 1)  # across the pupil
        _, self._band = np.unique(np.floor(_BANDS_AN_OCTAVE * np.log2(self.cycles.ravel())), return_inverse=True)
        self._counts = np.bincount(self._band)
        self.modes = self._counts * (self.inside.sum() / self._counts.sum())  # independent values in each band

    def beyond(self, terms: int) -> Mask:
        """The bands past so many Fringe terms, which reach the radial order 2√terms, or that over π cycles."""
        return np.asarray(self.mean(self.cycles) > 2 * math.sqrt(terms) / math.pi)

    @cached_property
    def taper(self) -> RealArray:
        """Towards every rim, whose step would leak into all bands. Its mean square is 1."""
        depth = ndimage.distance_transform_edt(np.pad(self.inside, 1))[1:-1, 1:-1][self.inside]
        taper = np.sin(np.pi / 2 * np.minimum(depth / (_TAPER * len(self.inside) / 2), 1)) ** 2
        return np.asarray(taper / np.sqrt(np.mean(taper**2)))

    def mean(self, spectrum: RealArray) -> RealArray:
        return np.asarray(np.bincount(self._band, spectrum.ravel()) / self._counts)

    def _spectrum(self, values: RealArray) -> RealArray:
        window = np.zeros(self.inside.shape, np.float32)
        window[self.inside] = values
        return np.asarray(scipy.fft.rfft2(window, (self._side,) * 2))

    def power(self, values: RealArray) -> RealArray:
        """In each band; white values have their variance."""
        return self.mean(np.abs(self._spectrum(values)).astype(float) ** 2) / len(values)

    def filtered(self, values: RealArray, gains: RealArray) -> RealArray:
        image = scipy.fft.irfft2(self._spectrum(values) * gains, (self._side,) * 2)
        return np.asarray(image[: len(self.inside), : len(self.inside)][self.inside])

    def information(self, model: PupilModel, weights: RealArray) -> RealArray:
        """What the images say of a ripple in each band, in 1/rad²: the power of the gradient that noise alone gives."""
        signs = np.random.default_rng(0).integers(2, size=(_DRAWS, *weights.shape), dtype=np.int8) * 2 - 1
        root = np.sqrt(weights)
        powers = np.mean([self.power(model.pull(root * draw).imag) for draw in signs], axis=0)
        return np.asarray(np.maximum(powers, _LEAST_INFORMATION * powers.max()))

    def excess(self, model: PupilModel, scores: RealArray, weights: RealArray) -> float:
        """By how many standard deviations the residuals pull harder on some band than noise would."""
        ratios = self.power(model.pull(scores).imag) / self.information(model, weights)
        deviations = (ratios - 1) / np.sqrt(2 * (1 + 1 / _DRAWS) / self.modes)
        return float(deviations[self.modes >= _FEWEST_MODES].max(initial=0))


class Roughness:
    """The prior of a model's detail."""

    def __init__(self, model: PupilModel) -> None:
        self._bands = Bands(model)
        self._basis = model.basis[: model.terms - 1].astype(np.float32)
        inside = self._bands.inside
        bend = np.array([[1.0, -2.0, 1.0]])
        twist = math.sqrt(2) * np.array([[1.0, -1.0], [-1.0, 1.0]])
        bends = sparse.vstack([differences(inside, stencil) for stencil in (bend, bend.T, twist)])
        self._energies = [(operator.T @ operator).tocsr() for operator in (steps(inside), bends)]
        self.stiffness = np.zeros(2)  # α₁ and α₂
        self.freedom = 0.0  # how many of the detail's values the images decide, in effect

    @cached_property
    def _of_terms(self) -> list[RealArray]:
        """Each energy's matrix between the Zernike terms."""
        basis = self._basis.astype(float)
        return [basis @ (energy @ basis.T) for energy in self._energies]

    def _set(self, stiffness: RealArray) -> None:
        self.stiffness = stiffness
        self._energy = stiffness[0] * self._energies[0] + stiffness[1] * self._energies[1]
        self._inverse = np.linalg.pinv(np.tensordot(stiffness, self._of_terms, 1), rcond=1e-10, hermitian=True)

    def _precision(self, stiffness: RealArray, laplacian: RealArray) -> RealArray:
        return np.asarray(stiffness[..., :1] * laplacian + stiffness[..., 1:] * laplacian**2)

    def cost(self, detail: RealArray) -> tuple[float, RealArray]:
        """The least energy of the detail with any Zernike terms added, and its gradient."""
        along_terms = self._basis @ (self._energy @ detail).astype(np.float32)
        rest = detail - (self._inverse @ along_terms).astype(np.float32) @ self._basis
        gradient = self._energy @ rest
        return float(rest @ gradient) / 2, gradient

    def _likeliest(self, powers: RealArray, noise: RealArray, used: Mask) -> RealArray:
        """The α's under which the used bands' powers are likeliest, with the noise's added to the prior's."""
        laplacian = self._bands.mean(self._bands.laplacian)[used]
        tried = np.stack(np.meshgrid(_TRIED / laplacian[0], _TRIED / laplacian[0] ** 2), axis=-1).reshape(-1, 2)
        tried /= max(powers[used][0], noise[used][0])
        # From an octave past the last band, of which they say nothing, the spectrum falls as f⁻⁴.
        tried[:, 1] = np.maximum(tried[:, 1], tried[:, 0] / (4 * laplacian[-1]))
        expected = 1 / self._precision(tried, laplacian) + noise[used]
        costs = (np.log(expected) + powers[used] / expected) @ self._bands.modes[used]
        return np.asarray(tried[np.argmin(costs)])

    def adapt(self, model: PupilModel, detail: RealArray, scores: RealArray, weights: RealArray) -> None:
        """Choose the α's anew, by the evidence of the bands that the images resolve.

        The others are left to follow. Their power is speckle that a fit may have got wrong, and a prior that is too
        weak would keep it so.
        """
        bands = self._bands
        information = bands.information(model, weights)
        terms = fit_of(model.instrument, model.terms)
        powers = bands.power(bands.taper * (detail - terms.project(detail) @ terms.basis))
        if not detail.any():
            powers = bands.power(model.pull(scores).imag) / information**2  # of a Newton step
        resolved = powers * information > _RESOLVED_AT_FIRST
        if self.stiffness.any():
            shrinkage = 1 + self._precision(self.stiffness, bands.mean(bands.laplacian)) / information
            powers *= shrinkage**2
            resolved = shrinkage < 1 + 1 / _RESOLVED
        unspanned = bands.beyond(model.terms)
        unspanned[-1] = True  # even on a grid that the terms nearly fill
        used = unspanned & np.minimum.accumulate(resolved | (np.cumsum(unspanned) <= _FEWEST_BANDS))
        self._set(self._likeliest(powers, 1 / information, used))
        known = np.exp(np.interp(np.log(bands.cycles), np.log(bands.mean(bands.cycles)), np.log(information)))
        precision = self._precision(self.stiffness, bands.laplacian.reshape(-1)).reshape(known.shape)
        self._gains = (1 / np.sqrt(known + precision)).astype(np.float32)
        self.freedom = float(np.mean(known / (known + precision)) * len(detail))

    def whitened(self, values: RealArray) -> RealArray:
        """Times a symmetric root of the posterior's covariance, nearly."""
        return self._bands.filtered(values, self._gains)
