"""Every bead in the frames: where it is, how bright, and in which planes the others leave it alone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from drapsweep.pipeline.commands import Size
from drapsweep.pipeline.measured.cleaning import saturation_of
from drapsweep.pipeline.measured.cone import Cone
from drapsweep.pipeline.measured.frames import Frames, Place
from drapsweep.solver.arrays import Array, Mask, RealArray
from drapsweep.solver.model import calibration

FEWEST_PLANES = 3  # that are kept of a stack, where some must go
_SMOOTHING = 1 / 4  # of wavelength / NA, which hides the Airy rings
_SAMPLES = 100_000  # of a frame's pixels, for its level and noise
_ONE_SIGMA = 0.841  # as a quantile
_STANDS_OUT = 3  # times a pixel's noise
_BRIGHT = 20  # times the same
_FAINTEST = 0.01  # of the brightest spot
_SADDLE = 0.75  # of a spot's height: the light between it and any brighter one falls below this
_FOOT = 1 / 3  # of a spot's height: a bead's light falls below this within the margin
_SURROUNDINGS = 2  # margins, within which a bead's own background is found
_BROAD = 8  # margins: light that is even over such a width is background
_FADED = 0.8  # of the light in a bead's core, which has less far from its focus
_LASTING = 0.2  # of the light that another plane should have of it
_NEGLIGIBLE = 0.02  # a neighbour's light over a bead's own
_ENOUGH_BLUR = 2  # wavelength / NA, which a wave of defocus gives


@dataclass(frozen=True)
class Bead:
    place: Place
    plane: int  # the index of its sharpest
    light: float  # counts, within the margin
    peak: float  # the highest count
    tightness: float  # its core's height over its light, which a second bead in it lowers
    is_bright: bool  # enough to be worth retrieving
    is_point: bool  # and not a clump, a fault of the camera, or far out of focus


@dataclass(frozen=True)
class IntegrityCheck:
    frames: Frames
    cone: Cone
    projection: RealArray  # the most light that each pixel has in any plane, smoothed
    beads: list[Bead]  # the brightest first
    saturation: float  # counts

    @property
    def points(self) -> list[Bead]:
        return [bead for bead in self.beads if bead.is_point]

    @property
    def is_field(self) -> bool:
        """Whether there are beads so far apart that they cannot be the lobes of one."""
        if not self.points:
            return False
        first = self.points[0]
        if self.blur(first)[self.needed(first)].max() > max(self.projection.shape):
            return False  # the positions cannot be right
        apart = self.cone.resolution + 2 * self.cone.margin
        far_apart = apart + 2 * self.blur(first).max()  # since a patch may be part of its blur
        return any(math.dist(first.place, bead.place) > (apart if bead.is_point else far_apart) for bead in self.beads)

    def is_saturated(self, bead: Bead) -> bool:
        return bead.peak >= self.saturation

    def blur(self, bead: Bead) -> RealArray:
        """In each plane."""
        return self.cone.blur(self.frames.positions - self.frames.positions[bead.plane])

    def needed(self, bead: Bead) -> Mask:
        """The least planes that make a useful stack of it."""
        blur = self.blur(bead)
        third = np.sort(blur)[:FEWEST_PLANES].max()
        return np.asarray((blur <= _ENOUGH_BLUR * self.cone.resolution) | (blur < third) | np.isclose(blur, third))

    def neighbours(self, bead: Bead) -> "Neighbours":
        others = [other for other in self.beads if other is not bead]
        places = np.array([other.place for other in others])
        shares = np.array([other.light for other in others]) / bead.light
        positions = self.frames.positions
        blurs = self.cone.blur(positions - positions[[other.plane for other in others], None])
        margins = self.cone.margin * np.cbrt(shares)  # the wings fall with the cube of the distance
        return Neighbours(others, np.hypot(*(places - bead.place).T), shares, blurs + margins[:, None])

    def clear(self, bead: Bead) -> Mask:
        """The planes in which no other bead's light reaches this one's."""
        neighbours = self.neighbours(bead)
        gaps = (neighbours.distances[:, None] - neighbours.reaches)[neighbours.shares > _NEGLIGIBLE]
        return np.asarray(gaps.min(axis=0, initial=math.inf) >= self.blur(bead) + self.cone.margin)

    def framed(self, bead: Bead) -> Mask:
        """The planes in which the frames hold its light."""
        y, x = self.frames.index_of(bead.place)
        height, width = self.projection.shape
        return np.asarray(self.blur(bead) + self.cone.airy <= min(y, x, height - 1 - y, width - 1 - x))

    def is_lone(self, bead: Bead) -> bool:
        return bool(self.clear(bead)[self.needed(bead)].all())


@dataclass(frozen=True)
class Neighbours:
    beads: list[Bead]
    distances: RealArray
    shares: RealArray  # their light over the bead's
    reaches: RealArray  # of their light, [bead, plane]

    @property
    def glare(self) -> float:
        """In proportion to the light of their wings at the bead, over its own."""
        return float(np.sum(self.shares / np.maximum(self.distances, 1) ** 3))


@dataclass(frozen=True)
class _Overview:
    projection: RealArray
    levels: RealArray  # [plane, 1, 1]
    noise: float


def _level_and_noise(frame: RealArray) -> tuple[float, float]:
    stride = frame.size // _SAMPLES | 1  # odd, so that it does not keep to the same columns
    sample = frame.ravel()[::stride]
    sample = sample[np.isfinite(sample)]
    if not sample.size:
        return 0, math.inf
    level, upper = np.quantile(sample, [0.5, _ONE_SIGMA])
    return float(level), float(upper - level)


def _above(counts: RealArray, level: RealArray | float) -> RealArray:
    """What is not known counts as no light."""
    return np.asarray(np.nan_to_num(counts - level, posinf=0, neginf=0))


def _overview(frames: Frames, cone: Cone) -> _Overview:
    """A plane at a time, since a field may be large."""
    projection = np.full(frames.values.shape[1:], -np.inf)
    levels, noises = zip(*(_level_and_noise(frame.astype(float)) for frame in frames.values), strict=True)
    for frame, level in zip(frames.values, levels, strict=True):
        signal = ndimage.grey_opening(_above(frame.astype(float), level), size=2)  # no hot pixel outlives it
        smooth = ndimage.gaussian_filter(signal, max(_SMOOTHING * cone.resolution, 1), truncate=3)
        np.maximum(projection, smooth, out=projection)
    projection = ndimage.white_tophat(projection, size=math.ceil(_BROAD * cone.margin))
    return _Overview(projection, np.reshape(levels, (-1, 1, 1)), min(noises))


def _patch(image: Array, index: Place, reach: float) -> RealArray:
    """A square that goes a pixel farther than that. It is NaN beyond the image's edges."""
    return np.asarray(calibration.centred(image[None], index, 2 * math.ceil(reach + 1) + 1)[0])


def _hill(patch: RealArray, share: float) -> Mask:
    """The pixels that the middle one reaches without falling below that share of its height."""
    middle = len(patch) // 2
    labels, _ = ndimage.label(patch >= share * patch[middle, middle], np.ones((3, 3)))
    return np.asarray(labels == labels[middle, middle])


def _summits(overview: _Overview, cone: Cone) -> Iterator[Place]:
    projection = overview.projection
    least = max(_STANDS_OUT * overview.noise, _FAINTEST * projection.max())
    tops, _ = ndimage.label((projection == ndimage.maximum_filter(projection, 3)) & (projection > least))
    for rows, columns in ndimage.find_objects(tops):  # a saturated top is flat
        index = ((rows.start + rows.stop - 1) // 2, (columns.start + columns.stop - 1) // 2)
        patch = _patch(projection, index, cone.margin)
        if patch[_hill(patch, _SADDLE)].max() <= projection[index]:
            yield index


def _counts_about(frames: Frames, index: Place, reach: float) -> RealArray:
    """A square of each plane."""
    side = 2 * math.ceil(reach) + 1
    return frames.cut_to(Size(side, side).about(frames.place_of(index))).values.astype(float)


def _goes_out_of_focus(near: RealArray, core: RealArray, blur: RealArray, cone: Cone) -> bool:
    """As a bead does. A cosmic ray is in one plane only, and a cluster of hot pixels is the same in all."""
    nearest = np.argsort(blur)[:FEWEST_PLANES]
    in_core = core.sum(axis=(1, 2))
    if blur.max() > cone.margin and in_core.min() > _FADED * in_core[nearest[0]]:
        return False
    light = near[nearest].sum(axis=(1, 2))
    expected = light[0] * (cone.margin / np.maximum(blur[nearest], cone.margin)) ** 2
    return bool(np.any(light[1:] > _LASTING * expected[1:]))


def _is_small(overview: _Overview, index: Place, cone: Cone) -> bool:
    foot = _hill(_patch(overview.projection, index, cone.margin), _FOOT)
    return bool(foot.sum() == foot[1:-1, 1:-1].sum())


def _measured(frames: Frames, cone: Cone, overview: _Overview, index: Place) -> tuple[Bead, RealArray]:
    """With the counts of its core in every plane, but for the hot ones."""
    counts = _counts_about(frames, index, cone.airy)
    core = _above(counts, overview.levels)
    counts = counts[np.isfinite(counts) & ~calibration.hot_pixels(core, overview.noise, cone.optics)]
    near = _above(_counts_about(frames, index, cone.margin), overview.levels)
    plane = int(np.argmax(np.sum(core**2, axis=(1, 2))))
    blur = cone.blur(frames.positions - frames.positions[plane])

    patch = _patch(frames.values[plane], index, _SURROUNDINGS * cone.margin)
    middle = len(patch) // 2
    disc = np.hypot(*np.ogrid[-middle : middle + 1, -middle : middle + 1]) <= cone.margin
    level, _ = _level_and_noise(patch)  # its own, since a field may be lit unevenly
    signal = _above(patch, level)[None]
    hot = calibration.hot_pixels(signal, overview.noise, cone.optics)
    signal = calibration.filled(signal, ~hot)[0]
    light = max(float(signal[disc].sum()), float(overview.projection[index]))

    # The opening leaves a summit uncertain by a pixel.
    beside = _patch(ndimage.gaussian_filter(signal, _SMOOTHING * cone.resolution), (middle, middle), 0)
    step = np.subtract(np.unravel_index(np.argmax(beside), beside.shape), 1)
    y, x = np.clip(step + index, 0, np.subtract(overview.projection.shape, 1))
    bead = Bead(
        place=frames.place_of((y, x)),
        plane=plane,
        light=light,
        peak=float(counts.max(initial=-math.inf)),
        tightness=float(beside.max()) / light,
        is_bright=bool(beside.max() > _BRIGHT * overview.noise),
        is_point=_is_small(overview, index, cone) and _goes_out_of_focus(near, core, blur, cone),
    )
    return bead, counts


def integrity(frames: Frames, cone: Cone, saturation: float | None) -> IntegrityCheck:
    overview = _overview(frames, cone)
    measured = [_measured(frames, cone, overview, index) for index in _summits(overview, cone)]
    if saturation is None:
        saturation = saturation_of(np.concatenate([np.empty(0), *(counts for _, counts in measured)]))
    beads = sorted((bead for bead, _ in measured), key=lambda bead: -bead.light)
    return IntegrityCheck(frames, cone, overview.projection, beads, saturation)
