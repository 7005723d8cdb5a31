"""The built-in values of the config group `pupil`, which give the amplitude of the light across the aperture.

Each is called with an `Optics`, and returns the amplitude, which is N × N and 0 outside the aperture. ρ is the distance
from the axis in pupil radii, and every pupil must lie within the unit disc ρ ≤ 1. A pupil with the attribute
`fills_grid = True` is called with optics whose unit disc circumscribes the grid, so it may light every pixel.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Annotated, ClassVar, NoReturn

import numpy as np

from drapsweep.solver.arrays import Array, Mask, RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.keys import Key, check_keys
from drapsweep.solver.model import segmented
from drapsweep.solver.model.edges import Raster, draw_function, raster_optics
from drapsweep.solver.model.maps import RIM_TOLERANCE, check_square_map, distances_from, resample_to_grid
from drapsweep.solver.model.optics import Optics, WholeGridOptics

CUT_AT_DISC_WARNING = (
    "pupil.file is lit up to its corners, so it is taken to have no outer edge, and is cut at the unit disc. For a "
    "square aperture, pad the map with zeros until the unit disc encloses the square, and raise optics.na by the same "
    "factor as the map's side."
)
# A map shows no rim if more than this share of its border is lit. The rest of the border may be the ends of spiders.
_OPEN_BORDER = 0.8
_SHARP_STEP = 0.25  # A step between two pixels of this share of a map's peak is an edge.
_ROUNDING = 1e-9  # the tolerance on the edge of the unit disc, in pupil radii
_LIT_THRESHOLD = 0.1  # A pixel is lit above this share of the peak. A measured mask has noise below it.
_NEGLIGIBLE = 1e-3  # the share of a map's light that may lie outside the unit disc
_MAX_REDRAWN_CHANGE = 0.25  # the share of its amplitude by which a pupil may change when it is drawn on a finer grid


def _format_wider_disc_advice(optics: Optics, factor: float) -> str:
    """Return the part of an error message that says how to make the unit disc `factor` times wider."""
    na = f"{optics.na * factor:.4g}"
    return f"raise optics.na to {na}" + (", and optics.index to at least that" if float(na) > optics.index else "")


def solver_grid(optics: Optics, pupil: object, upsampling: int | None = None) -> Optics:
    """Return the optics on which a pupil is solved, given the camera's own `optics`.

    The grid is `upsampling` times as fine as the camera's, and by default just fine enough to hold the pupil. A pupil
    that fills the grid keeps the camera's pixels.
    """
    if getattr(pupil, "fills_grid", False):
        return WholeGridOptics(**asdict(optics))
    return optics.finer(upsampling)


def _check_values(amplitude: RealArray, optics: Optics) -> RealArray:
    """Return a pupil's amplitude, after checking that it is N × N and nowhere negative."""
    amplitude = np.asarray(amplitude)
    if amplitude.shape != (optics.size, optics.size) or amplitude.dtype.kind not in "biuf":
        raise InputError(
            f"The pupil is a {amplitude.dtype} array of shape {amplitude.shape}: return a real amplitude of shape "
            "(optics.size, optics.size)."
        )
    if not np.isfinite(amplitude).all() or amplitude.min() < 0:
        raise InputError(
            f"The pupil has values from {amplitude.min():g} to {amplitude.max():g}: return a finite amplitude that is "
            "nowhere negative, and 0 where it is opaque."
        )
    return amplitude


def check_amplitude(amplitude: RealArray, optics: Optics) -> RealArray:
    """Return a pupil's amplitude, after checking that it is N × N, nowhere negative, and 0 outside the unit disc."""
    amplitude = _check_values(amplitude, optics)
    max_rho = optics.polar()[0][amplitude > 0].max(initial=0)
    if max_rho > 1 + _ROUNDING:
        raise InputError(
            f"The pupil reaches ρ = {max_rho:.4g}, but it must lie within the unit disc. optics.na sets the radius of "
            "that disc, and the Zernike terms are defined on it. To cut the pupil off there, multiply it by "
            f"optics.disc(). To keep its shape, draw it {max_rho:.4g} times smaller, and "
            f"{_format_wider_disc_advice(optics, max_rho)}."
        )
    return amplitude


def stated_segments(pupil: object, optics: Optics) -> Array | None:
    """Return the number of each pixel's segment, if the pupil has a method `segments` that gives them."""
    segments = getattr(pupil, "segments", None)
    return np.asarray(segments(optics)) if callable(segments) else None


def draw_raster(pupil: Callable[[Optics], RealArray], optics: Optics) -> Raster:
    """Return the pupil in finer detail than the grid of `optics` has.

    A pupil with a method `raster` supplies that itself. Any other is called with optics that have a larger radius in
    pixels, and must then draw the same shape.
    """
    if callable(own := getattr(pupil, "raster", None)):
        raster: Raster = own(optics)
        return raster
    coarse = check_amplitude(pupil(optics), optics).astype(float)
    fine, cells = raster_optics(optics)
    advice = (
        "Draw it from optics.cartesian() or optics.polar(), or give it as a map with pupil=file, or use "
        "pupil.edge=pixel."
    )
    purpose = f"pupil.edge=area calls the pupil with a finer grid, of optics.size={fine.size},"
    try:
        raster = draw_function(lambda grid: _check_values(pupil(grid), grid), optics)
    except (InputError, ValueError, IndexError) as error:
        raise InputError(f"{purpose} and it fails there ({str(error).rstrip('.')}). {advice}") from None
    rows, _ = optics.window
    centres = cells * (np.arange(rows.start, rows.stop) - optics.size // 2) + fine.size // 2
    change = np.abs(raster.amplitude[np.ix_(centres, centres)] - coarse[optics.window]).sum()
    if change > _MAX_REDRAWN_CHANGE * coarse.sum():
        raise InputError(f"{purpose} and it has another shape or brightness there. {advice}")
    return replace(raster, segments=stated_segments(pupil, fine))


@dataclass(frozen=True)
class Circular:
    """A clear circular pupil, whose amplitude is 1 where ρ ≤ 1."""

    def __call__(self, optics: Optics) -> RealArray:
        return optics.disc().astype(float)


@dataclass(frozen=True)
class Square:
    """A clear square that fills the whole grid, as in coded diffraction. Its corners touch the unit disc."""

    fills_grid: ClassVar[bool] = True

    def __call__(self, optics: Optics) -> RealArray:
        y, x = optics.cartesian()
        return np.asarray(np.maximum(np.abs(y), np.abs(x)) <= math.sqrt(0.5), float)


@dataclass(frozen=True)
class Obscured:
    """A circular pupil with a central obscuration and spiders, as in a reflecting telescope.

    The clear part is the annulus from ρ = `obscuration` to ρ = 1. Radial spiders cross it, the first at
    `spider_angle` from +x towards +y. Widths are in pupil radii.
    """

    obscuration: Annotated[float, Key("The radius of the central obscuration, in pupil radii.", least=0, most=0.9)]
    spiders: Annotated[int, Key("The number of spiders that hold the central obscuration.", least=0, most=12)]
    spider_width: Annotated[float, Key("The width of each spider, in pupil radii.", least=0, most=0.3)]
    spider_angle: Annotated[float, Key("The angle of the first spider, from +x towards +y.", unit="deg")] = 0.0

    def __post_init__(self) -> None:
        check_keys(self, "pupil.")

    def __call__(self, optics: Optics) -> RealArray:
        y, x = optics.cartesian()
        clear = optics.disc() & (np.hypot(y, x) >= self.obscuration)
        for angle in np.linspace(0, 2 * np.pi, self.spiders, endpoint=False) + math.radians(self.spider_angle):
            along = x * np.cos(angle) + y * np.sin(angle)
            across = y * np.cos(angle) - x * np.sin(angle)
            clear &= (along < 0) | (np.abs(across) >= self.spider_width / 2)
        return clear.astype(float)


@dataclass(frozen=True)
class Gaussian:
    """A circular pupil that is lit by a Gaussian beam.

    The amplitude is exp(−ρ² / waist²) where ρ ≤ 1. So `waist` is the radius at which the intensity falls to 1/e², in
    pupil radii.
    """

    waist: Annotated[
        float, Key("The radius at which the Gaussian beam's intensity falls to 1/e², in pupil radii.", least=0.3)
    ]

    def __post_init__(self) -> None:
        check_keys(self, "pupil.")

    def __call__(self, optics: Optics) -> RealArray:
        return np.asarray(optics.disc() * np.exp(-((optics.polar()[0] / self.waist) ** 2)))


def _measure_map(values: RealArray, optics: Optics, *, is_on_grid: bool) -> tuple[RealArray, float]:
    """Return the distance of each of a map's pixels from the axis, and the unit disc's radius, in those pixels."""
    side = len(values)
    if is_on_grid:
        return distances_from(side // 2, side), optics.radius
    return distances_from((side - 1) / 2, side), side / 2


def _light(values: RealArray) -> RealArray:
    """Return a map's intensity relative to its peak, without the noise in its dark parts."""
    return np.where(values > _LIT_THRESHOLD * values.max(), (values / values.max()) ** 2, 0)


def _fits_disc(values: RealArray, optics: Optics, *, is_on_grid: bool) -> bool:
    """Return whether at most a negligible share of a map's light lies outside the unit disc."""
    distances, radius = _measure_map(values, optics, is_on_grid=is_on_grid)
    light = _light(values)
    return bool(light[distances > radius + RIM_TOLERANCE].sum() <= _NEGLIGIBLE * light.sum())


def _spans_own_side(values: RealArray, optics: Optics) -> bool:
    """Return whether an N × N map only makes sense with its side as the pupil's diameter, and not pixel for pixel."""
    distances, radius = _measure_map(values, optics, is_on_grid=False)
    reaches_rim = _light(values)[distances > radius - RIM_TOLERANCE].any()
    fits_spanning = reaches_rim and _fits_disc(values, optics, is_on_grid=False)
    return bool(fits_spanning and not _fits_disc(values, optics, is_on_grid=True))


def _refuse_mask(values: RealArray, optics: Optics) -> NoReturn:
    """Raise InputError for a map that has too much of its light outside the unit disc."""
    side = len(values)
    is_on_grid = side == optics.size
    distances, radius = _measure_map(values, optics, is_on_grid=is_on_grid)
    light = _light(values)
    lit_radius = distances[light > 0].max()
    cause = "The map's side is taken as the disc's diameter."
    if is_on_grid:
        cause = (
            f"A map of {side} × {side} pixels is taken pixel for pixel, and the disc's radius is {radius:.4g} pixels."
        )
    if is_on_grid and lit_radius < side / 2:
        fix = (
            f"{_format_wider_disc_advice(optics, lit_radius / radius)}, or save the map at another size, so that it "
            "spans the disc"
        )
    else:
        margin = max(1, math.ceil(lit_radius - side / 2))
        fix = (
            f"pad the map with {margin} zeros on every side, and "
            f"{_format_wider_disc_advice(optics, 1 + 2 * margin / side)}"
        )
    raise InputError(
        f"pupil.file has {light[distances > radius].sum() / light.sum():.1%} of its light outside the unit disc, whose "
        f"radius is set by optics.na. {cause} To keep the whole mask, {fix}. To cut the mask, set it to 0 outside the "
        "disc."
    )


def _scale_to_peak(values: RealArray, inside: Mask | np.bool_) -> RealArray:
    """Return a map's values in the mask `inside` with a peak of 1, and 0 elsewhere and in place of NaN."""
    # +∞ becomes negative, so that the check below refuses it too.
    amplitude = np.nan_to_num(values, nan=0, posinf=-1) * inside
    if amplitude.min() < 0 or amplitude.max() == 0:
        raise InputError(
            f"pupil.file has values from {amplitude.min():g} to {amplitude.max():g} inside the pupil: give a "
            "finite amplitude that is nowhere negative and somewhere positive."
        )
    return np.asarray(amplitude / amplitude.max())


@dataclass(frozen=True, eq=False)
class AmplitudeMap:
    """A pupil from a given mask or map of the amplitude, which is scaled to a peak of 1.

    NaN pixels are opaque. A map that shows an aperture must lie within the unit disc. A map that shows only the
    obstructions or the illumination is cut at ρ = 1.
    """

    file: Annotated[RealArray, Key("The file that holds the pupil's mask or amplitude.")]
    _is_cut_silently: ClassVar[bool] = False

    def _values(self) -> RealArray:
        return np.nan_to_num(check_square_map("pupil.file", self.file), posinf=0, neginf=0)

    @property
    def lacks_outer_edge(self) -> bool:
        """Whether the map shows only obstructions or a smooth illumination, and not the rim of the aperture.

        A map that has one value everywhere is taken as a square aperture instead.
        """
        values = self._values()
        steepest = max(np.abs(np.diff(values, axis=axis)).max(initial=0) for axis in (0, 1))
        border = np.concatenate([values[0], values[-1], values[:, 0], values[:, -1]])
        is_open = np.mean(border > _LIT_THRESHOLD * values.max()) > _OPEN_BORDER
        is_smooth = values.min() > 0 and steepest < _SHARP_STEP * values.max()
        return bool(steepest > 0 and (is_open or is_smooth))

    @property
    def within_disc(self) -> "AmplitudeMap":
        """The same pupil, except that it is cut at ρ = 1 and not refused if it reaches too far."""
        return _CutMap(self.file)

    def _must_be_cut(self, optics: Optics, *, is_on_grid: bool) -> bool:
        """Return whether the map goes on beyond the unit disc. Raise InputError if its aperture does."""
        if self.lacks_outer_edge:
            return True
        if _fits_disc(self._values(), optics, is_on_grid=is_on_grid):
            return False
        if self._is_cut_silently:
            return True
        _refuse_mask(self._values(), optics)

    def __call__(self, optics: Optics) -> RealArray:
        values = check_square_map("pupil.file", self.file)
        amplitude = _scale_to_peak(resample_to_grid(values, optics, order=0), optics.disc())
        self._must_be_cut(optics, is_on_grid=len(values) == optics.size)  # refuses an aperture beyond the disc
        return amplitude

    def find_segments(self, optics: Optics) -> Array:
        """Return the number of each pixel's nearest segment, N × N. They are found at the map's own resolution."""
        return resample_to_grid(segmented.find_segments(self._values()), optics, order=0)

    def raster(self, optics: Optics) -> Raster:
        """Return the map at its own resolution. Its rim is kept whole, even where that lies a little beyond ρ = 1."""
        values = check_square_map("pupil.file", self.file)
        side = len(values)
        _scale_to_peak(self._values().clip(0), np.True_)  # refuses a map with no light
        is_on_grid = side == optics.size and not _spans_own_side(self._values(), optics)
        distances, radius = _measure_map(values, optics, is_on_grid=is_on_grid)
        amplitude = _scale_to_peak(values, distances <= radius + RIM_TOLERANCE)
        first_edge = -(side // 2 + 0.5) if is_on_grid else -radius
        raster = Raster.from_map(amplitude, (first_edge + np.arange(side + 1)) * (optics.radius / radius))
        if self._must_be_cut(optics, is_on_grid=is_on_grid):
            return raster.cut_at_disc(optics)
        return raster.sharpen() if is_on_grid else raster


class _CutMap(AmplitudeMap):
    _is_cut_silently = True
