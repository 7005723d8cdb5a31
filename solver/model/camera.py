"""The model of the images that a real camera records of a pupil.

The simulation, the refinement and the Cramér–Rao bound all use this one model. An image is the sum of |field|² over
wavelengths and polarisations, which is blurred and then sampled at the pixels.

The fields come from matrix Fourier transforms. Those work for any wavelength and any pixel size, and compute only the
pixels that are asked for. The square of pixels that is computed in a plane is called that plane's box. The transforms
start from the facets' samples, which `Facets` makes by cutting each pixel of the pupil into smaller squares.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from drapsweep.solver.arrays import Array, ComplexArray, RealArray
from drapsweep.solver.model.facets import Facets
from drapsweep.solver.model.imaging import Imaging
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.model.phasors import phasor

_SPARE_PIXELS = 3  # the extra margin around a box, in which the FFT of the blur may wrap around
# The sampling rate may be this many samples per pixel below the Nyquist rate, since an image's highest frequencies hold
# almost nothing.
_ALIASED_RIM = 0.02
_SAMPLES_PER_BATCH = 1 << 18  # Field samples are processed in batches of this size, so that they stay in the CPU cache.
_LIT_RINGS = 8  # The sum over wavelengths must be accurate for this many diffraction rings beyond the geometric image.
_NODES_PER_CYCLE = 1.3  # the number of wavelengths for each cycle that a fringe goes through across the spectrum
_MAX_NODES = 41  # the largest number of wavelengths


class CameraSampling(NamedTuple):
    """The numerical resolution at which a camera's images are computed.

    A fit of the instrument chooses it again at each evaluation, from the stated optics and the fitted `Imaging`. So it
    does not change with the fitted NA, focus or shifts, but it changes in steps as a blur or the bandwidth grows.
    """

    wavelengths: int  # the number of wavelengths that are summed
    samples_per_pixel: int  # samples across one pixel before the blurs are applied; 0 if there are no blurs
    margin: int  # extra pixels that are computed on each side of a box

    @classmethod
    def choose(cls, optics: Optics, imaging: Imaging, blur_radius: float) -> "CameraSampling":
        """Choose a resolution that is fine enough for these optics and imaging effects.

        `blur_radius` is the radius of the largest geometric image, in pixels.
        """
        cutoff = 2 * optics.radius / optics.size  # the image's highest frequency, in cycles per pixel
        wavelengths = 1
        if imaging.bandwidth:
            # The number of cycles that the outermost fringe goes through across the spectrum.
            cycles = imaging.bandwidth * (cutoff * blur_radius + _LIT_RINGS)
            wavelengths = min(math.ceil(_NODES_PER_CYCLE * cycles) + 1, _MAX_NODES)
        reach = imaging.reach(optics.pixel_size)
        if not reach:
            return cls(wavelengths, 0, 0)
        highest = cutoff / (1 - imaging.bandwidth / 2)  # the cutoff at the shortest wavelength
        return cls(wavelengths, math.ceil(2 * highest - _ALIASED_RIM), math.ceil(reach) + _SPARE_PIXELS)


class _WavelengthTransform(NamedTuple):
    """The matrix Fourier transform for one wavelength."""

    wavenumber: float  # relative to the central wavenumber
    matrix: ComplexArray  # image samples × pupil samples; the same matrix serves both axes


class _BoxTransform:
    """The Fourier matrices and the blur that lead from the pupil to one square of pixels."""

    def __init__(self, camera: "Camera", pixels: range) -> None:
        optics = camera.optics
        wavelengths, samples_per_pixel, margin = camera.sampling
        self._transfer = None
        positions = np.array(pixels, float)
        if samples_per_pixel:
            count = samples_per_pixel * scipy.fft.next_fast_len(len(pixels) + 2 * margin, real=True)
            positions = pixels.start - margin + np.arange(count) / samples_per_pixel
            frequencies = np.fft.fftfreq(count, optics.pixel_size / samples_per_pixel)
            transfer = camera.imaging.transfer(frequencies[:, None], frequencies[: count // 2 + 1], optics.pixel_size)
            self._transfer = transfer.astype(camera.dtype)
            self._kept = slice(
                margin * samples_per_pixel, (margin + len(pixels)) * samples_per_pixel, samples_per_pixel
            )
        self.side = len(positions)
        self.waves = []
        for wavelength, share in camera.imaging.spectrum(wavelengths):
            cycles = optics.radius / optics.size / wavelength  # cycles per pixel of the wave from the pupil's edge
            # The matrix acts on both axes, and the field is squared. So the share enters by its fourth root.
            norm = math.sqrt(cycles * camera.facets.spacing * math.sqrt(share))
            turns = np.outer(cycles * positions, camera.facets.coordinates)
            turns -= np.rint(turns)  # Drop the whole turns in float64, before a conversion can lose precision.
            self.waves.append(
                _WavelengthTransform(1 / wavelength, norm * phasor((-2 * np.pi * turns).astype(camera.dtype)))
            )

    def _blur(self, intensities: RealArray) -> RealArray:
        spectra = scipy.fft.rfft2(intensities)
        spectra *= self._transfer
        return np.asarray(scipy.fft.irfft2(spectra, intensities.shape[-2:], overwrite_x=True))

    def record(self, intensities: RealArray) -> RealArray:
        """Blur intensities of shape (…, side, side), and sample them at the pixels."""
        if self._transfer is None:
            return intensities
        return self._blur(intensities)[..., self._kept, self._kept]

    def record_adjoint(self, pixels: RealArray) -> RealArray:
        """Apply the adjoint of `record` to one square of pixels."""
        if self._transfer is None:
            return pixels
        samples = np.zeros((self.side, self.side), pixels.dtype)
        samples[self._kept, self._kept] = pixels
        return self._blur(samples)


def _apply_matrix_transform(matrix: ComplexArray, squares: ComplexArray) -> ComplexArray:
    """Return the two-dimensional transform W x Wᵀ of each square array x, where W is `matrix`."""
    rows = squares.reshape(-1, squares.shape[-1]) @ matrix.T
    return np.asarray(matrix @ rows.reshape(*squares.shape[:-1], -1))


class SampledPupil(NamedTuple):
    """A pupil's amplitude and phase on the samples that a `Camera` computes with."""

    amplitudes: RealArray  # polarisations × side × side
    phase: RealArray


@dataclass(frozen=True, eq=False)
class Camera:
    """A model of a camera, which computes the images of a pupil and their derivatives.

    The planes share the pupil's light equally. Light that falls outside a plane's box is lost.
    """

    optics: Optics  # the optics with the camera's own pixels, not those of the solver's finer grid
    imaging: Imaging
    sampling: CameraSampling
    facets: Facets
    amplitude: RealArray  # the pupil's amplitude, on the facets' samples
    diversity: RealArray  # each plane's diversity phase, on the facets' samples
    frame: range  # the rows of an image, counted from the optical axis; the columns are the same
    boxes: Sequence[range]  # for each plane, the part of `frame` that is computed, which may be empty
    dtype: Any = np.float64

    @property
    def field_count(self) -> int:
        """The number of fields whose intensities add up in an image: one for each wavelength and polarisation."""
        return self.sampling.wavelengths * len(self._amplitudes)

    def window(self, plane: int) -> tuple[slice, slice]:
        """Return the slices that select a plane's box from its image."""
        box = self.boxes[plane]
        side = slice(box.start - self.frame.start, box.stop - self.frame.start)
        return side, side

    @cached_property
    def _box_transforms(self) -> dict[int, _BoxTransform]:
        made = {pixels: _BoxTransform(self, pixels) for pixels in set(self.boxes) if pixels}
        return {plane: made[pixels] for plane, pixels in enumerate(self.boxes) if pixels}

    @cached_property
    def _diversity(self) -> RealArray:
        return self.diversity.astype(self.dtype, copy=False)

    @cached_property
    def _amplitudes(self) -> RealArray:
        """The pupil's amplitude for each polarisation, scaled so that together they carry one plane's light."""
        y = self.facets.coordinates[:, None]
        x = self.facets.coordinates
        sine = np.minimum(np.hypot(y, x), 1) * self.optics.na / self.optics.index
        amplitudes = self.amplitude * self.imaging.polarisations(sine, np.arctan2(y, x))
        light = np.sum(self.amplitude**2) / (self.facets.parts**2 * len(self.diversity))
        return np.asarray(amplitudes * math.sqrt(light / np.sum(amplitudes**2)))

    def sample_pupil(self, phase: RealArray, log_amplitude: RealArray | None = None) -> SampledPupil:
        """Return the pupil multiplied by exp(`log_amplitude` + i·`phase`), on the facets' samples.

        Both arguments have one value for each pixel of the aperture. `phase` must be unwrapped.
        """
        amplitudes = self._amplitudes
        if log_amplitude is not None:
            amplitudes = amplitudes * np.exp(self.facets.sample_tilted(log_amplitude))
        return SampledPupil(amplitudes.astype(self.dtype), self.facets.sample_tilted(phase).astype(self.dtype))

    def _pupil_fields(
        self, sampled_pupil: SampledPupil, plane: int
    ) -> Iterator[tuple[_WavelengthTransform, ComplexArray]]:
        """Yield each wavelength's transform, with the pupil fields of one plane at that wavelength.

        The wavefront and the diversity are path differences, so their phase is proportional to the wavenumber.
        """
        phase = sampled_pupil.phase + self._diversity[plane]
        for wave in self._box_transforms[plane].waves:
            yield wave, sampled_pupil.amplitudes * phasor(wave.wavenumber * phase)

    def images(self, sampled_pupil: SampledPupil) -> RealArray:
        """Return the images, indexed [plane, y, x] over the frame. Each image is 0 outside its plane's box."""
        images = np.zeros((len(self.boxes), len(self.frame), len(self.frame)), self.dtype)
        for plane, box in self._box_transforms.items():
            intensity = np.zeros((box.side, box.side), self.dtype)
            for wave, pupils in self._pupil_fields(sampled_pupil, plane):
                fields = _apply_matrix_transform(wave.matrix, pupils)
                intensity += (fields.real**2 + fields.imag**2).sum(axis=0)
            images[plane][self.window(plane)] = box.record(intensity)
        return np.maximum(images, 0, out=images)

    def pupil_gradient(self, sampled_pupil: SampledPupil, weights: RealArray) -> ComplexArray:
        """Return the gradient of Σ weights · images, with one complex value for each pixel of the aperture.

        The weights have the images' shape. The real part of the result is the derivative with respect to the pixel's
        log amplitude. The imaginary part is the derivative with respect to its phase.
        """
        total = np.zeros(sampled_pupil.phase.shape, np.result_type(self.dtype, np.complex64))
        for plane, box in self._box_transforms.items():
            sample_weights = box.record_adjoint(weights[plane][self.window(plane)])
            for wave, pupils in self._pupil_fields(sampled_pupil, plane):
                fields = _apply_matrix_transform(wave.matrix, pupils)
                fields *= sample_weights
                gradient = (_apply_matrix_transform(wave.matrix.conj().T, fields) * pupils.conj()).sum(axis=0)
                gradient.imag *= wave.wavenumber
                total += gradient
        return 2 * self.facets.sample_tilted_adjoint(total)

    def derivatives(self, sampled_pupil: SampledPupil, plane: int, maps: RealArray, amplitude_count: int) -> Array:
        """Return the derivatives of the pixels in one plane's box, stacked along the first axis.

        `maps` are patterns on the facets' samples, such as Zernike terms. The result has one derivative for each map as
        a change of phase. It then has one for each of the first `amplitude_count` maps as a change of log amplitude.
        """
        box = self._box_transforms[plane]
        rows = np.zeros((len(maps) + amplitude_count, box.side, box.side), self.dtype)
        along_phase, along_amplitude = np.split(rows, [len(maps)])
        batch = math.ceil(_SAMPLES_PER_BATCH / max(box.side, len(self.facets.coordinates)) ** 2)
        for wave, pupils in self._pupil_fields(sampled_pupil, plane):
            for pupil, field in zip(pupils, 2 * _apply_matrix_transform(wave.matrix, pupils).conj(), strict=True):
                for first in range(0, len(maps), batch):
                    terms = slice(first, first + batch)
                    field_changes = _apply_matrix_transform(wave.matrix, maps[terms] * pupil)
                    field_changes *= field
                    # A change of log amplitude changes the intensity by 2·Re(field* · change). A change of phase is i
                    # times that change of the field, scaled by the wavenumber.
                    along_phase[terms] -= wave.wavenumber * field_changes.imag
                    along_amplitude[terms] += field_changes.real[: max(amplitude_count - first, 0)]
        return box.record(rows)
