"""The search for beads in a stack: where each is, how bright it is, and in which planes its neighbours disturb it.

Lengths are in camera pixels. A bead's *core* is the square that extends one Airy radius from its centre. Its light is
taken to reach as far as its geometric blur plus the *margin* (`DefocusCone.margin`), which allows for diffraction. The
*projection* is one smoothed image of the whole stack, in which each bead shows as it does in focus.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from drapsweep.pipeline.commands import Size
from drapsweep.pipeline.measured.cleaning import estimate_saturation
from drapsweep.pipeline.measured.defocus_cone import DefocusCone
from drapsweep.pipeline.measured.frames import Frames, PixelCoordinates
from drapsweep.solver.arrays import Array, Mask, RealArray
from drapsweep.solver.model import calibration

FEWEST_PLANES = 3  # the least number of planes to keep, when some of a stack's planes must be left out
_SMOOTHING = 1 / 4  # a Gaussian's σ, in units of wavelength / NA, that smooths the Airy rings away
_SAMPLED_PIXELS = 100_000  # roughly how many of a frame's pixels are sampled to estimate its background and noise
_ONE_SIGMA_QUANTILE = 0.841  # the quantile of a Gaussian at one standard deviation above its mean
_DETECTION_SIGMAS = 3  # a spot must rise above the background by this many standard deviations of a pixel's noise
_BRIGHT_SIGMAS = 20  # a bead is bright if its smoothed height is over this many standard deviations of a pixel's noise
_FAINTEST_SHARE = 0.01  # a spot must have over this share of the height of the brightest spot
# A spot is separate if the light between it and any brighter spot falls below this share of its height.
_SADDLE_SHARE = 0.75
_BASE_SHARE = 1 / 3  # within the margin, a bead's light falls below this share of its height
_LOCAL_BACKGROUND_MARGINS = 2  # the distance from a bead, in margins, within which its local background is estimated
_BACKGROUND_WIDTH_MARGINS = 8  # light that is uniform over a width of this many margins counts as background
_DEFOCUSED_CORE_SHARE = 0.8  # far from the focus, a bead's core has at most this share of its light in focus
_ADJACENT_PLANE_SHARE = 0.2  # in a plane next to its sharpest, a bead has over this share of the light expected there
_NEGLIGIBLE_SHARE = 0.02  # a neighbour with at most this share of a bead's light does not disturb the bead
_BLUR_OF_ONE_WAVE = 2  # the blur radius that one wave of defocus gives, in units of wavelength / NA


@dataclass(frozen=True)
class Bead:
    """A spot of light that was found in a stack. It need not be a true point source: see `is_point`."""

    coordinates: PixelCoordinates  # y and x, in the file's pixels
    sharpest_plane: int  # an index into the planes that were searched
    light: float  # the counts above the background within the margin, in the sharpest plane
    peak: float  # the highest count of its core in any plane, background included
    tightness: float  # the smoothed height divided by `light`; it is lower for two beads that touch
    is_bright: bool
    is_point: bool  # False for a clump of beads, a fault of the camera, or a bead that is far out of focus


@dataclass(frozen=True)
class BeadSearch:
    """The beads that were found in a stack, with the frames in which they lie."""

    frames: Frames
    cone: DefocusCone
    projection: RealArray  # each pixel's maximum over the planes, smoothed and without the background
    beads: list[Bead]  # the brightest first
    saturation: float  # the count at or above which a pixel is saturated

    @property
    def point_sources(self) -> list[Bead]:
        """The beads that look like true point sources, the brightest first."""
        return [bead for bead in self.beads if bead.is_point]

    @property
    def has_separate_beads(self) -> bool:
        """Whether some spot is too far from the brightest point source to be a lobe of that source's image."""
        if not self.point_sources:
            return False
        first = self.point_sources[0]
        if self.blur_radii(first)[self.needed_planes(first)].max() > max(self.projection.shape):
            return False  # the blur would be wider than the frames, so the stated positions cannot be right
        apart = self.cone.resolution + 2 * self.cone.margin
        # A spot that is not a point source may be part of the first bead's blur, so it must lie farther away.
        far_apart = apart + 2 * self.blur_radii(first).max()
        return any(
            math.dist(first.coordinates, bead.coordinates) > (apart if bead.is_point else far_apart)
            for bead in self.beads
        )

    def is_saturated(self, bead: Bead) -> bool:
        return bead.peak >= self.saturation

    def blur_radii(self, bead: Bead) -> RealArray:
        """Return the radius of a bead's geometric blur in each plane."""
        return self.cone.blur_radii(self.frames.positions - self.frames.positions[bead.sharpest_plane])

    def needed_planes(self, bead: Bead) -> Mask:
        """Return a mask of the planes that a useful stack of this bead must have.

        They are the planes within one wave of defocus of its sharpest plane, and in any case the three nearest.
        """
        blur = self.blur_radii(bead)
        third_smallest = np.sort(blur)[:FEWEST_PLANES].max()
        return np.asarray(
            (blur <= _BLUR_OF_ONE_WAVE * self.cone.resolution)
            | (blur < third_smallest)
            | np.isclose(blur, third_smallest)
        )

    def neighbours(self, bead: Bead) -> "Neighbours":
        """Return all the other beads, with their distances from this bead and the reach of their light."""
        others = [other for other in self.beads if other is not bead]
        coordinates = np.array([other.coordinates for other in others])
        shares = np.array([other.light for other in others]) / bead.light
        positions = self.frames.positions
        blurs = self.cone.blur_radii(positions - positions[[other.sharpest_plane for other in others], None])
        margins = self.cone.margin * np.cbrt(shares)  # the wings fall as 1/r³, so their reach grows as ∛light
        return Neighbours(others, np.hypot(*(coordinates - bead.coordinates).T), shares, blurs + margins[:, None])

    def clear_planes(self, bead: Bead) -> Mask:
        """Return a mask of the planes in which no other bead's light overlaps this bead's light."""
        neighbours = self.neighbours(bead)
        clearances = (neighbours.distances[:, None] - neighbours.reaches)[neighbours.shares > _NEGLIGIBLE_SHARE]
        return np.asarray(clearances.min(axis=0, initial=math.inf) >= self.blur_radii(bead) + self.cone.margin)

    def planes_within_frame(self, bead: Bead) -> Mask:
        """Return a mask of the planes in which this bead's blur, plus one Airy radius, lies inside the frame."""
        y, x = self.frames.to_array_index(bead.coordinates)
        height, width = self.projection.shape
        return np.asarray(self.blur_radii(bead) + self.cone.airy_radius <= min(y, x, height - 1 - y, width - 1 - x))

    def is_isolated(self, bead: Bead) -> bool:
        """Return whether no other bead's light overlaps this bead's light in any of its `needed_planes`."""
        return bool(self.clear_planes(bead)[self.needed_planes(bead)].all())


@dataclass(frozen=True)
class Neighbours:
    """The other beads in a stack, as seen from one bead."""

    beads: list[Bead]
    distances: RealArray  # from the one bead, in pixels
    shares: RealArray  # each neighbour's light divided by the one bead's light
    reaches: RealArray  # [neighbour, plane]: the radius in pixels to which a neighbour's light extends

    @property
    def glare(self) -> float:
        """A number proportional to the light that the neighbours' wings put on the bead, relative to its own light."""
        return float(np.sum(self.shares / np.maximum(self.distances, 1) ** 3))


@dataclass(frozen=True)
class _StackOverview:
    """A summary of a whole stack, in which spots are searched for."""

    projection: RealArray  # each pixel's maximum over the planes, smoothed and without the background
    levels: RealArray  # the background of each plane in counts, with the shape [plane, 1, 1]
    noise: float  # the standard deviation of a pixel in the least noisy plane, in counts


def _level_and_noise(frame: RealArray) -> tuple[float, float]:
    """Return a frame's background level and the standard deviation of its noise, both estimated from quantiles."""
    stride = frame.size // _SAMPLED_PIXELS | 1  # odd, so that the sample does not keep to the same columns
    sample = frame.ravel()[::stride]
    sample = sample[np.isfinite(sample)]
    if not sample.size:
        return 0, math.inf
    level, upper = np.quantile(sample, [0.5, _ONE_SIGMA_QUANTILE])
    return float(level), float(upper - level)


def _subtract_background(counts: RealArray, level: RealArray | float) -> RealArray:
    """Return the counts minus the background level, with 0 for each pixel that is NaN or infinite."""
    return np.asarray(np.nan_to_num(counts - level, posinf=0, neginf=0))


def _compute_overview(frames: Frames, cone: DefocusCone) -> _StackOverview:
    """Compute the overview one plane at a time, because the frames may be large."""
    projection = np.full(frames.values.shape[1:], -np.inf)
    levels, noises = zip(*(_level_and_noise(frame.astype(float)) for frame in frames.values), strict=True)
    for frame, level in zip(frames.values, levels, strict=True):
        # The opening removes hot pixels, which are narrower than its 2 × 2 window.
        signal = ndimage.grey_opening(_subtract_background(frame.astype(float), level), size=2)
        smooth = ndimage.gaussian_filter(signal, max(_SMOOTHING * cone.resolution, 1), truncate=3)
        np.maximum(projection, smooth, out=projection)
    projection = ndimage.white_tophat(projection, size=math.ceil(_BACKGROUND_WIDTH_MARGINS * cone.margin))
    return _StackOverview(projection, np.reshape(levels, (-1, 1, 1)), min(noises))


def _extract_patch(image: Array, index: PixelCoordinates, reach: float) -> RealArray:
    """Return a square of the image, centred on `index`, that extends one pixel beyond `reach` on each side.

    Pixels beyond the image's edges are NaN.
    """
    return np.asarray(calibration.crop_around_centre(image[None], index, 2 * math.ceil(reach + 1) + 1)[0])


def _region_above(patch: RealArray, share: float) -> Mask:
    """Return a mask of the pixels that connect to the middle pixel, and have at least `share` of its height."""
    middle = len(patch) // 2
    labels, _ = ndimage.label(patch >= share * patch[middle, middle], np.ones((3, 3)))
    return np.asarray(labels == labels[middle, middle])


def _find_peaks(overview: _StackOverview, cone: DefocusCone) -> Iterator[PixelCoordinates]:
    """Yield the array index of each peak in the projection that stands out from the noise and from brighter peaks."""
    projection = overview.projection
    threshold = max(_DETECTION_SIGMAS * overview.noise, _FAINTEST_SHARE * projection.max())
    peak_labels, _ = ndimage.label((projection == ndimage.maximum_filter(projection, 3)) & (projection > threshold))
    for rows, columns in ndimage.find_objects(peak_labels):  # a saturated peak is flat, so it may span several pixels
        index = ((rows.start + rows.stop - 1) // 2, (columns.start + columns.stop - 1) // 2)
        patch = _extract_patch(projection, index, cone.margin)
        if patch[_region_above(patch, _SADDLE_SHARE)].max() <= projection[index]:
            yield index


def _counts_around(frames: Frames, index: PixelCoordinates, reach: float) -> RealArray:
    """Return the counts of every plane within a square that extends `reach` pixels from `index`, or to the edge."""
    side = 2 * math.ceil(reach) + 1
    return frames.crop(Size(side, side).centred_at(frames.to_file_coordinates(index))).values.astype(float)


def _goes_out_of_focus(near: RealArray, core: RealArray, blur: RealArray, cone: DefocusCone) -> bool:
    """Return whether a spot changes from plane to plane as a bead does.

    `near` and `core` are the counts above the background, [plane, y, x], in squares that extend to the margin and to
    one Airy radius. `blur` is the expected blur radius in each plane.
    """
    nearest = np.argsort(blur)[:FEWEST_PLANES]
    in_core = core.sum(axis=(1, 2))
    if blur.max() > cone.margin and in_core.min() > _DEFOCUSED_CORE_SHARE * in_core[nearest[0]]:
        return False  # a cluster of hot pixels is the same in all planes
    # A cosmic ray is in one plane only. A bead is also in the next planes, spread over the area of its blur.
    light = near[nearest].sum(axis=(1, 2))
    expected = light[0] * (cone.margin / np.maximum(blur[nearest], cone.margin)) ** 2
    return bool(np.any(light[1:] > _ADJACENT_PLANE_SHARE * expected[1:]))


def _is_small(overview: _StackOverview, index: PixelCoordinates, cone: DefocusCone) -> bool:
    """Return whether a spot's light falls to a third of its height within the margin, in every direction."""
    base = _region_above(_extract_patch(overview.projection, index, cone.margin), _BASE_SHARE)
    return bool(base.sum() == base[1:-1, 1:-1].sum())  # the region does not touch the patch's border


def _measure_bead(
    frames: Frames, cone: DefocusCone, overview: _StackOverview, index: PixelCoordinates
) -> tuple[Bead, RealArray]:
    """Measure the spot at `index`. Return it as a bead, with the counts of its core in all planes as a flat array.

    Those counts leave out hot and missing pixels, so that the saturation level can be estimated from them.
    """
    counts = _counts_around(frames, index, cone.airy_radius)
    core = _subtract_background(counts, overview.levels)
    counts = counts[np.isfinite(counts) & ~calibration.find_hot_pixels(core, overview.noise, cone.optics)]
    near = _subtract_background(_counts_around(frames, index, cone.margin), overview.levels)
    plane = int(np.argmax(np.sum(core**2, axis=(1, 2))))  # the sharpest plane has the largest sum of squares
    blur = cone.blur_radii(frames.positions - frames.positions[plane])

    patch = _extract_patch(frames.values[plane], index, _LOCAL_BACKGROUND_MARGINS * cone.margin)
    middle = len(patch) // 2
    disc = np.hypot(*np.ogrid[-middle : middle + 1, -middle : middle + 1]) <= cone.margin
    level, _ = _level_and_noise(patch)  # the local background, because the frame may be lit unevenly
    signal = _subtract_background(patch, level)[None]
    hot = calibration.find_hot_pixels(signal, overview.noise, cone.optics)
    signal = calibration.fill_invalid_pixels(signal, ~hot)[0]
    light = max(float(signal[disc].sum()), float(overview.projection[index]))  # kept positive, since it is a divisor

    # The opening that removed hot pixels from the projection can move a peak by a pixel, so find the peak again.
    around_peak = _extract_patch(ndimage.gaussian_filter(signal, _SMOOTHING * cone.resolution), (middle, middle), 0)
    step = np.subtract(np.unravel_index(np.argmax(around_peak), around_peak.shape), 1)
    y, x = np.clip(step + index, 0, np.subtract(overview.projection.shape, 1))
    bead = Bead(
        coordinates=frames.to_file_coordinates((y, x)),
        sharpest_plane=plane,
        light=light,
        peak=float(counts.max(initial=-math.inf)),
        tightness=float(around_peak.max()) / light,
        is_bright=bool(around_peak.max() > _BRIGHT_SIGMAS * overview.noise),
        is_point=_is_small(overview, index, cone) and _goes_out_of_focus(near, core, blur, cone),
    )
    return bead, counts


def find_beads(frames: Frames, cone: DefocusCone, saturation: float | None) -> BeadSearch:
    """Find and measure every bead in the frames. If `saturation` is None, estimate it from the beads' cores."""
    overview = _compute_overview(frames, cone)
    measured = [_measure_bead(frames, cone, overview, index) for index in _find_peaks(overview, cone)]
    if saturation is None:
        saturation = estimate_saturation(np.concatenate([np.empty(0), *(counts for _, counts in measured)]))
    beads = sorted((bead for bead, _ in measured), key=lambda bead: -bead.light)
    return BeadSearch(frames, cone, overview.projection, beads, saturation)
