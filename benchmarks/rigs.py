"""Simulated stacks with a known wavefront, for the benchmarks and the tests.

They are made with prysm and use none of drapsweep's optics, so they are an independent check of it.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from prysm.coordinates import cart_to_polar, make_xy_grid
from prysm.detector import bindown
from prysm.polynomials import fringe_to_nm, zernike_nm
from prysm.propagation import focus_fixed_sampling
from scipy import ndimage, signal

from drapsweep.solver.arrays import RealArray

_MARGIN = 6  # the extra pixels on each side, from which a blur can carry light into the frame
_OFFSET = 100  # the camera's dark level, in counts
_READ_NOISE = 2  # the standard deviation of the read noise, in counts


class _RigPupil(NamedTuple):
    """A rig's pupil, sampled on a square grid."""

    x: RealArray  # in pupil radii
    y: RealArray
    sine: RealArray  # sin θ, where θ is the angle between a ray and the axis
    amplitudes: RealArray  # one map for each polarisation component
    phase: RealArray  # in radians


@dataclass(frozen=True)
class Rig:
    """A simulated instrument as it really is, with all its flaws. Lengths are in µm unless another unit is given."""

    na: float = 0.5
    wavelength: float = 0.55
    pixel_size: float = 0.2
    index: float = 1.0  # the refractive index of the medium
    z: tuple[float, ...] = (-4.5, -3, -1.5, 0, 1.5, 3, 4.5)  # each plane's distance from focus
    side: int = 48  # the side of an image in pixels, which must be even
    coefficients: dict[int, float] = field(default_factory=dict)  # radians RMS, by Fringe index up to 36
    finite_pixels: bool = False  # whether a pixel averages over its area, rather than sampling its centre
    blur: float = 0.0  # the standard deviation of a Gaussian blur
    bead: float = 0.0  # the diameter of the bead, or 0 for a point source
    bandwidth: float = 0.0  # the full width of a flat spectrum, as a fraction of the wavelength
    vectorial: bool = False  # whether to model polarisation
    shifts: tuple[tuple[float, float], ...] = ()  # each plane's (y, x) shift, in pixels
    brightness: tuple[float, ...] = ()  # each plane's relative brightness
    obscuration: float = 0.0  # the radius of a central obscuration, in pupil radii
    clipping: float = 0.0  # how far a straight edge cuts into the pupil, in pupil radii
    apodisation: float = 0.0  # the amplitude is exp(−apodisation · ρ²)
    ripple: float = 0.0  # the RMS in radians of a sinusoidal phase with six cycles across the pupil
    neighbour: tuple[float, float, float] | None = None  # a second bead's y and x in pixels, and relative brightness
    peak: float = 5000  # the expected number of photons in the stack's brightest pixel
    samples: int = 128  # the number of samples across the pupil's diameter
    oversampling: int = 3  # the number of samples across a pixel, which must be odd
    wavelengths: int = 9  # the number of wavelengths that sample the spectrum, if it has a bandwidth

    @property
    def truth(self) -> RealArray:
        """The least-squares coefficients of Fringe terms 1 to 37 of the phase, over the whole disc.

        Term 37 is the one with (n, m) = (12, 0).
        """
        pupil = self._sample_pupil()
        rho, azimuth = cart_to_polar(pupil.x, pupil.y)
        inside = rho <= 1
        terms = [*map(fringe_to_nm, range(1, 37)), (12, 0)]
        basis = np.array([zernike_nm(n, m, rho[inside], azimuth[inside]) for n, m in terms])
        return np.asarray(np.linalg.lstsq(basis.T, pupil.phase[inside])[0])

    def _sample_pupil(self) -> _RigPupil:
        x, y = make_xy_grid(self.samples + 3, dx=2 / self.samples)
        rho, azimuth = cart_to_polar(x, y)
        amplitude = np.clip((1 - rho) * self.samples / 2 + 0.5, 0, 1) * (rho >= self.obscuration)
        if self.clipping:
            amplitude *= x > self.clipping - 1
        amplitude *= np.exp(-self.apodisation * rho**2)
        phase = self.ripple * np.sqrt(2) * np.sin(6 * np.pi * (0.6 * x + 0.8 * y))
        for term, coefficient in self.coefficients.items():
            phase += coefficient * zernike_nm(*fringe_to_nm(term), np.minimum(rho, 1), azimuth)
        sine = np.minimum(rho, 1) * self.na / self.index
        if not self.vectorial:
            return _RigPupil(x, y, sine, amplitude[None], phase)
        cosine = np.sqrt(1 - sine**2)
        c = np.cos(azimuth)
        s = np.sin(azimuth)
        crossed = (cosine - 1) * s * c
        fields = [cosine * c**2 + s**2, cosine * s**2 + c**2, crossed, crossed, sine * c, sine * s]
        return _RigPupil(x, y, sine, amplitude * np.array(fields) / np.sqrt(cosine), phase)

    def _make_oversampled_image(self, z: float, shift: tuple[float, float]) -> RealArray:
        """Return the oversampled image of a point at one plane, with a margin, summed over colours and
        polarisations.
        """
        x, y, sine, amplitudes, phase = self._sample_pupil()
        tilt = self.na * self.pixel_size * (shift[0] * y + shift[1] * x)
        path = phase * self.wavelength / (2 * np.pi) - z * self.index * np.sqrt(1 - sine**2) + tilt
        count = self.wavelengths if self.bandwidth else 1
        side = (self.side + 2 * _MARGIN + 1) * self.oversampling
        spacing = self.pixel_size / self.oversampling
        image = np.zeros((side, side))
        for wavelength in self.wavelength * (1 + self.bandwidth * ((np.arange(count) + 0.5) / count - 0.5)):
            for amplitude in amplitudes:
                pupil = amplitude * np.exp(2j * np.pi * path / wavelength)
                focused = focus_fixed_sampling(pupil, 2 / self.samples, 1 / self.na, wavelength, spacing, side)
                image += np.abs(focused) ** 2
        return image

    def _record_on_camera(self, image: RealArray) -> RealArray:
        """Apply the blur and the bead's size to an oversampled image, reduce it to camera pixels, and
        cut the margin.
        """
        spacing = self.pixel_size / self.oversampling
        if self.blur:
            image = ndimage.gaussian_filter(image, self.blur / spacing)
        if self.bead:
            line = np.arange(-_MARGIN * self.oversampling, _MARGIN * self.oversampling + 1) * spacing
            depth = np.sqrt(np.maximum((self.bead / 2) ** 2 - line**2 - line[:, None] ** 2, 0))
            image = np.maximum(signal.fftconvolve(image, depth / depth.sum(), "same"), 0)
        middle = slice(self.oversampling // 2, None, self.oversampling)
        pixels = bindown(image, self.oversampling) if self.finite_pixels else image[middle, middle]
        return np.asarray(pixels[_MARGIN : _MARGIN + self.side, _MARGIN : _MARGIN + self.side])

    def clean(self) -> RealArray:
        """Return the noiseless stack, in arbitrary units. The optical axis is at pixel `side // 2`."""
        images = []
        for z, shift in zip(self.z, self.shifts or [(0.0, 0.0)] * len(self.z), strict=True):
            image = self._make_oversampled_image(z, shift)
            if self.neighbour:
                y, x, relative_brightness = self.neighbour
                image += relative_brightness * self._make_oversampled_image(z, (shift[0] + y, shift[1] + x))
            images.append(self._record_on_camera(image))
        return np.asarray(np.array(images) * np.reshape(self.brightness or 1, (-1, 1, 1)))

    def counts(self, rng: np.random.Generator) -> RealArray:
        """Return the stack in camera counts, with photon noise, a dark level and read noise."""
        clean = self.clean()
        photons = rng.poisson(clean * (self.peak / clean.max()))
        return np.asarray(np.rint(photons + rng.normal(_OFFSET, _READ_NOISE, clean.shape)))
