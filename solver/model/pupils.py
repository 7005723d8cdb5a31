"""Pupils: the amplitude across the aperture, N × N and 0 outside it."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from drapsweep.solver.arrays import RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.keys import Key, check_keys
from drapsweep.solver.model.maps import RIM, distances_from, on_grid, square_map
from drapsweep.solver.model.optics import Optics

CUT_AT_THE_DISC = (
    "pupil.file is lit up to its corners, so it is taken to have no outer edge, and is cut at the unit disc. For a "
    "square aperture, pad the map with zeros until that disc encloses it, and raise optics.na by the same factor."
)
_OPEN_BORDER = 0.8  # A border is open if more than this share of it is lit, as where only spiders cross it.
_SHARP_STEP = 0.25  # A step between two pixels of this share of a map's peak is an edge.
_ROUNDING = 1e-9  # pupil radii
_LIT = 0.1  # A pixel is lit above this share of the peak. A measured mask has noise below it.
_NEGLIGIBLE = 1e-3  # the share of a map's light that may lie outside the unit disc


def _wider_disc(optics: Optics, factor: float) -> str:
    """Return the advice that makes the unit disc so many times wider."""
    na = f"{optics.na * factor:.4g}"
    return f"raise optics.na to {na}" + (", and optics.index to at least that" if float(na) > optics.index else "")


def checked_amplitude(amplitude: RealArray, optics: Optics) -> RealArray:
    """Return a pupil's amplitude, after checking that it is N × N, nowhere negative, and 0 outside the unit disc."""
    amplitude = np.asarray(amplitude)
    if amplitude.shape != (optics.size, optics.size) or amplitude.dtype.kind not in "biuf":
        raise InputError(
            f"The pupil holds {amplitude.dtype} of shape {amplitude.shape}: return a real amplitude of shape "
            "(optics.size, optics.size)."
        )
    if not np.isfinite(amplitude).all() or amplitude.min() < 0:
        raise InputError(
            f"The pupil has values from {amplitude.min():g} to {amplitude.max():g}: return a finite amplitude that is "
            "nowhere negative, and 0 where it is opaque."
        )
    reach = optics.polar()[0][amplitude > 0].max(initial=0)
    if reach > 1 + _ROUNDING:
        raise InputError(
            f"The pupil reaches ρ = {reach:.4g}, but it must lie within the unit disc, whose radius optics.na sets and "
            "on which the Zernike terms are defined. Multiply it by optics.disc() to cut it off there. To keep its "
            f"shape, draw it smaller by that factor, and {_wider_disc(optics, reach)}."
        )
    return amplitude


@dataclass(frozen=True)
class Circular:
    """1 where ρ ≤ 1."""

    def __call__(self, optics: Optics) -> RealArray:
        return optics.disc().astype(float)


@dataclass(frozen=True)
class Obscured:
    """An annulus from ρ = `obscuration` to 1, crossed by radial spiders, the first along +x. Widths are in radii."""

    obscuration: Annotated[float, Key("the radius of the central obscuration, in pupil radii", least=0, most=0.9)]
    spiders: Annotated[int, Key("how many spiders hold it", least=0, most=12)]
    spider_width: Annotated[float, Key("in pupil radii", least=0, most=0.3)]

    def __post_init__(self) -> None:
        check_keys(self, "pupil.")

    def __call__(self, optics: Optics) -> RealArray:
        y, x = optics.cartesian()
        clear = optics.disc() & (np.hypot(y, x) >= self.obscuration)
        for angle in np.linspace(0, 2 * np.pi, self.spiders, endpoint=False):
            along = x * np.cos(angle) + y * np.sin(angle)
            across = y * np.cos(angle) - x * np.sin(angle)
            clear &= (along < 0) | (np.abs(across) >= self.spider_width / 2)
        return clear.astype(float)


@dataclass(frozen=True)
class Gaussian:
    """exp(−ρ² / waist²) where ρ ≤ 1: `waist` is the radius of 1/e² intensity, in pupil radii."""

    waist: Annotated[float, Key("the radius of 1/e² intensity, in pupil radii", least=0.3)]

    def __post_init__(self) -> None:
        check_keys(self, "pupil.")

    def __call__(self, optics: Optics) -> RealArray:
        return np.asarray(optics.disc() * np.exp(-((optics.polar()[0] / self.waist) ** 2)))


def _check_mask_fits(values: RealArray, optics: Optics) -> None:
    side = len(values)
    is_on_grid = side == optics.size
    radius = optics.radius if is_on_grid else side / 2
    distances = distances_from(side // 2 if is_on_grid else (side - 1) / 2, side)
    light = np.where(values > _LIT * values.max(), (values / values.max()) ** 2, 0)
    if light[distances > radius + RIM].sum() <= _NEGLIGIBLE * light.sum():
        return
    reach = distances[light > 0].max()
    cause = "The map's side is taken as the disc's diameter."
    if is_on_grid:
        cause = f"A map of {side} × {side} pixels is taken pixel for pixel, and the disc's radius is {radius:.4g}."
    if is_on_grid and reach < side / 2:
        fix = f"{_wider_disc(optics, reach / radius)}, or save a map of another size, which spans the disc"
    else:
        margin = max(1, math.ceil(reach - side / 2))
        fix = f"pad the map with {margin} zeros on every side, and {_wider_disc(optics, 1 + 2 * margin / side)}"
    raise InputError(
        f"pupil.file has {light[distances > radius].sum() / light.sum():.1%} of its light outside the unit disc, whose "
        f"radius optics.na sets. {cause} To keep the whole mask, {fix}. To cut it, set it to 0 outside the disc."
    )


@dataclass(frozen=True, eq=False)
class AmplitudeMap:
    """A given mask or amplitude, scaled to a peak of 1. NaN is opaque.

    An aperture must lie within the unit disc. A map of only the obstructions or the illumination is cut at ρ = 1.
    """

    file: Annotated[RealArray, Key("a mask or an amplitude")]

    def _values(self) -> RealArray:
        return np.nan_to_num(square_map("pupil.file", self.file), posinf=0, neginf=0)

    @property
    def lacks_outer_edge(self) -> bool:
        """True if the map shows only obstructions or a smooth illumination, and no rim of the aperture.

        A map that has one value everywhere is taken as a square aperture instead.
        """
        values = self._values()
        steepest = max(np.abs(np.diff(values, axis=axis)).max(initial=0) for axis in (0, 1))
        border = np.concatenate([values[0], values[-1], values[:, 0], values[:, -1]])
        is_open = np.mean(border > _LIT * values.max()) > _OPEN_BORDER
        is_smooth = values.min() > 0 and steepest < _SHARP_STEP * values.max()
        return bool(steepest > 0 and (is_open or is_smooth))

    def __call__(self, optics: Optics) -> RealArray:
        amplitude = self.within_disc(optics)
        if not self.lacks_outer_edge:
            _check_mask_fits(self._values(), optics)
        return amplitude

    def within_disc(self, optics: Optics) -> RealArray:
        """Return the amplitude cut at ρ = 1, however far the map reaches."""
        given = on_grid(square_map("pupil.file", self.file), optics, order=0)
        amplitude = np.nan_to_num(given, nan=0, posinf=-1) * optics.disc()  # so that ∞ is refused too
        if amplitude.min() < 0 or amplitude.max() == 0:
            raise InputError(
                f"pupil.file has values from {amplitude.min():g} to {amplitude.max():g} inside the pupil: give a "
                "finite amplitude that is nowhere negative and somewhere positive."
            )
        return np.asarray(amplitude / amplitude.max())
