"""The preparation of measured frames: finding their background, bad pixels and centre, and cropping them to a square.

`frames` are the images as the camera recorded them, indexed [plane, y, x]. `signal` is the frames minus their
background, and `noise` is the standard deviation of that background.
"""

import math

import numpy as np
from scipy import ndimage, special

from drapsweep.solver.arrays import Mask, RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.model.optics import Optics

SMALLEST_GRID = 64  # pixels on a side
AIRY_RADIUS = 0.61  # in units of wavelength / NA
DIFFRACTION_MARGIN = 3  # how far diffraction carries light beyond the geometric blur, in Airy radii
_LARGEST_GRID = 1024  # pixels on a side
_BLUR_RADII_PER_GRID = 4
_MIN_PUPIL_RADIUS = 32  # pixels
_LIT_SHARE = 0.9  # A plane's lit region holds at least this fraction of the plane's light.

_SIDE_TO_RIM_RATIO = 12  # a frame's side divided by the width of the rim that the background is read from
_ONE_SIGMA_QUANTILE = 0.841  # the quantile of a Gaussian at +σ
_TOP_QUANTILE = 0.99  # a quantile that shows the noise even if most pixels have the same count
_TOP_QUANTILE_SIGMAS = 3  # This is more than a Gaussian's 2.3, so that the +σ quantile decides for Gaussian noise.

_FIRST_DARK_RING = 3.83  # the first zero of the Airy pattern (2 J₁(v) / v)²
_NEIGHBOURS = np.array([[[0, 1, 0], [1, 0, 1], [0, 1, 0]]]) / 4  # the mean of a pixel's four neighbours in its plane
_QUANTISATION_SAMPLE_SIZE = 10_000  # the number of pixels from which the camera's quantisation step is read
_MIN_NOISE = 1e-4  # as a fraction of the peak signal
_HOT_SIGMAS = 10  # A hot pixel is more than this many standard deviations above the background.
# A hot pixel's neighbours have less than this fraction of the light that a perfect image would give them.
_HOT_NEIGHBOUR_RATIO = 0.25

_SMOOTHING_SIGMA = 1.5  # the σ of a Gaussian filter, in pixels
_MIN_PEAK = 2.5  # the smoothed peak that counts as light, in standard deviations of the unsmoothed noise
_CORE_THRESHOLD = 0.3  # An image's bright core is above this fraction of the peak.


def dark_level(frames: RealArray) -> tuple[float, float]:
    """Return the background level and the standard deviation of its noise.

    Both are read from the rim of the frame whose rim is darkest. NaN pixels are ignored.
    """
    rim = np.ones(frames.shape[1:], bool)
    width = max(1, min(rim.shape) // _SIDE_TO_RIM_RATIO)
    rim[width:-width, width:-width] = False
    rims = [values[np.isfinite(values)] for values in frames[:, rim]]
    values = min((values for values in rims if values.size), key=np.median, default=frames[np.isfinite(frames)])
    level, upper, top = np.quantile(values, [0.5, _ONE_SIGMA_QUANTILE, _TOP_QUANTILE])
    return float(level), float(max(upper - level, (top - level) / _TOP_QUANTILE_SIGMAS))


def fill_invalid_pixels(frames: RealArray, valid: Mask) -> RealArray:
    """Return a copy of the frames in which each invalid pixel has the value of the nearest valid one in its frame.

    A frame with no valid pixel becomes 0.
    """
    frames = np.array(frames, float)
    for frame, known in zip(frames, valid, strict=True):
        if not known.any():
            frame[...] = 0
        elif not known.all():
            nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
            frame[...] = frame[tuple(nearest)]
    return frames


def find_hot_pixels(signal: RealArray, noise: float, optics: Optics) -> Mask:
    """Return a mask of the pixels that are far above the noise, and sharper than the optics allow.

    A pixel that is hot in most planes is marked as hot in all planes.
    """
    v = 2 * np.pi * optics.radius / optics.size  # the Airy pattern's argument, one pixel from its peak
    airy = 0.0  # the intensity of a perfect image one pixel from its peak, relative to the peak
    if v < _FIRST_DARK_RING:
        airy = (2 * special.j1(v) / v) ** 2
    # A frame with little noise may have a measured noise of 0. One step between the camera's counts is a lower limit.
    steps = np.diff(np.unique(signal[0].ravel()[:_QUANTISATION_SAMPLE_SIZE]))
    noise = max(noise, steps.min() if steps.size else 0, _MIN_NOISE * signal.max())
    neighbour_mean = ndimage.correlate(signal, _NEIGHBOURS, mode="mirror")
    spikes = (signal > _HOT_SIGMAS * noise) & (neighbour_mean < _HOT_NEIGHBOUR_RATIO * airy * signal)
    return np.asarray(spikes | (spikes.mean(axis=0) > 0.5))


def holds_light(signal: RealArray, noise: float) -> bool:
    """Return whether any plane, after light smoothing, rises far above what noise alone would give."""
    return bool(max(ndimage.gaussian_filter(frame, _SMOOTHING_SIGMA).max() for frame in signal) > _MIN_PEAK * noise)


def sharpest_plane(signal: RealArray) -> int:
    """Return the index of the plane with the greatest Σ signal², after light smoothing.

    All planes hold the same amount of light, so this sum is greatest where the light is most concentrated.
    """
    return int(np.argmax([np.sum(ndimage.gaussian_filter(frame, 1) ** 2) for frame in signal]))


def find_centre(image: RealArray) -> tuple[int, int]:
    """Return the pixel (y, x) that is nearest to the centroid of the image's bright core."""
    smooth = ndimage.gaussian_filter(image, _SMOOTHING_SIGMA)
    labels, _ = ndimage.label(smooth > _CORE_THRESHOLD * smooth.max())
    y, x = ndimage.center_of_mass(smooth * (labels == labels.flat[np.argmax(smooth)]))
    return round(y), round(x)


def power_of_two_grid(wanted: float) -> int:
    """Return the smallest power of two that is at least `wanted`, within the limits on a grid's side."""
    return 1 << math.ceil(math.log2(min(max(wanted, SMALLEST_GRID), _LARGEST_GRID)))


def grid_size(optics: Optics, blur_radius: float) -> int:
    """Return the side of a grid that holds the most blurred image with room to spare, and samples the pupil well.

    `blur_radius` is that image's radius in pixels. The side is a power of two. It does not depend on the size of the
    frames, so that cropping a stack does not change the model.
    """
    wanted = max(_BLUR_RADII_PER_GRID * blur_radius, _MIN_PUPIL_RADIUS * optics.size / optics.radius)
    return power_of_two_grid(wanted)


def crop_around_centre(frames: RealArray, centre: tuple[int, int], size: int) -> RealArray:
    """Crop the frames to `size` × `size` pixels, so that the pixel `centre` becomes pixel size // 2.

    Pixels beyond the edges of the frames are NaN.
    """
    if not all(0 <= index < length for index, length in zip(centre, frames.shape[1:], strict=True)):
        raise InputError(
            f"centre={list(centre)} lies outside the frames of {frames.shape[1]} × {frames.shape[2]} pixels: "
            "give [y,x], counting pixels from 0."
        )
    corner = [index - size // 2 for index in centre]
    source = [
        slice(max(start, 0), min(start + size, length)) for start, length in zip(corner, frames.shape[1:], strict=True)
    ]
    target = [slice(part.start - start, part.stop - start) for part, start in zip(source, corner, strict=True)]
    stack = np.full((len(frames), size, size), np.nan)
    stack[:, *target] = frames[:, *source]
    return stack


def lit_region(instrument: Instrument, model_images: RealArray) -> Mask:
    """Return a mask of the disc in each plane that holds the light.

    The disc's radius is the geometric blur plus three Airy radii, or more if aberrations spread the light further. The
    reach of the camera's blurs is added to that. Pixels outside the disc say little about the pupil and much about
    stray light, which a fit would wrongly attribute to the pupil's edge.

    `model_images` are on the instrument's grid. The result is on the camera's pixels.
    """
    optics = instrument.camera_optics
    airy = AIRY_RADIUS * optics.size / optics.radius
    # Each pixel's distance from the axis, in whole camera pixels.
    rings = (instrument.optics.polar()[0] * optics.radius / instrument.upsampling).astype(int).ravel()
    enclosed = np.array([np.bincount(rings, image.ravel()).cumsum() for image in model_images])
    lit_radii = np.argmax(enclosed >= _LIT_SHARE * enclosed[:, -1:], axis=1)
    ideal_radii = np.maximum(instrument.blur_radii + DIFFRACTION_MARGIN * airy, lit_radii + airy)
    radii = ideal_radii + instrument.imaging.reach(optics.pixel_size)
    return np.asarray(optics.polar()[0] * optics.radius <= radii[:, None, None])
