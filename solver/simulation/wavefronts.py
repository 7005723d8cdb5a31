"""Wavefronts: the true pupil phase in radians, N × N, of which only the pupil's window matters."""

import functools
import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from drapsweep.solver.arrays import Mask, RealArray
from drapsweep.solver.errors import InputError, check_number
from drapsweep.solver.keys import Key, check_keys
from drapsweep.solver.model import maps
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.model.units import radians_in
from drapsweep.solver.model.zernike import ORDERINGS, Term, fringe_terms, zernike_basis

MAX_TERMS = 400
_UNITS = ("auto", "file", "rad", "waves", "deg", "m", "mm", "um", "nm")
_SCALE_TOLERANCE = 0.02  # how far a conversion factor that was typed may be from the exact one
_DISC_FILL = 0.9  # A disc of pixels fills more than this share of the circle around it, and a hexagon less.
_FRIED = 6.88  # rad²: the structure function at r₀

# Stein's covariance for r^(5/3): c₀ − r^(5/3) + c₂r² up to r = 1, then β(2 − r)³ / r up to r = 2, joined smoothly.
_POWER = 5 / 3
_BETA = _POWER * (2 - _POWER) / 18
_C2 = (_POWER - 4 * _BETA) / 2
_C0 = _BETA + 1 - _C2


@functools.lru_cache(maxsize=2)
def _basis(optics: Optics, terms: tuple[Term, ...]) -> RealArray:
    rho, theta = (coordinate[optics.window] for coordinate in optics.polar())
    return zernike_basis(terms, np.minimum(rho, 1), theta)


def _window_side(optics: Optics) -> int:
    rows, _ = optics.window
    return int(rows.stop - rows.start)


def _sum_of_terms(optics: Optics, terms: list[Term], coefficients: RealArray) -> RealArray:
    phase = np.zeros((optics.size, optics.size))
    phase[optics.window] = np.tensordot(coefficients, _basis(optics, tuple(terms)), 1)
    return phase


@dataclass(frozen=True)
class RandomZernike:
    """Fringe terms `first` to `last`, each N(0, 1) / n, the whole scaled to `rms` radians over the aperture."""

    rms: Annotated[float, Key("the wavefront's RMS", unit="rad", least=0, most=100)]
    first: Annotated[int, Key("the first Fringe term", least=2, most=MAX_TERMS)] = 4
    last: Annotated[int, Key("the last Fringe term", most=MAX_TERMS)] = 37

    def __post_init__(self) -> None:
        check_keys(self, "wavefront.")
        check_number("wavefront.last", self.last, least=self.first, whole=True)

    def __call__(self, optics: Optics, aperture: Mask, rng: np.random.Generator) -> RealArray:
        terms = fringe_terms(self.last)[self.first - 1 :]
        phase = _sum_of_terms(optics, terms, rng.standard_normal(len(terms)) / [n for n, _ in terms])
        return np.asarray(phase * (self.rms / phase[aperture].std()))


@dataclass(frozen=True)
class GivenZernike:
    """Σ c_j Z_j in radians RMS, the same in every trial. The list starts with the ordering's piston."""

    coefficients: Annotated[tuple[float, ...], Key("RMS, from the piston on", unit="rad")]
    ordering: Annotated[str, Key("of the coefficients", choices=tuple(ORDERINGS))]

    def __post_init__(self) -> None:
        check_keys(self, "wavefront.")
        if not 1 <= len(self.coefficients) <= MAX_TERMS:
            raise InputError(f"wavefront.coefficients has {len(self.coefficients)} values: give 1 to {MAX_TERMS}.")

    def __call__(self, optics: Optics, aperture: Mask, rng: np.random.Generator) -> RealArray:
        first, term_at = ORDERINGS[self.ordering]
        terms = [term_at(first + place) for place in range(len(self.coefficients))]
        return _sum_of_terms(optics, terms, np.array(self.coefficients))


@functools.lru_cache(maxsize=2)
def _embedding_spectrum(reach: int) -> RealArray:
    """The roots of the eigenvalues of Stein's covariance on a periodic grid, with distances in units of `reach`."""
    line = np.fft.fftfreq(4 * reach, 1 / 4)
    r = np.hypot(line[:, None], line)
    covariance = np.where(r <= 1, _C0 - r**_POWER + _C2 * r**2, _BETA * np.maximum(2 - r, 0) ** 3 / np.maximum(r, 1))
    return np.asarray(np.sqrt(np.maximum(np.fft.fft2(covariance).real, 0)) / len(line))


def _without(shapes: RealArray, screen: RealArray, optics: Optics, aperture: Mask) -> RealArray:
    """A screen on the pupil's window, less the shapes' fit to it over the aperture, as N × N."""
    inside = aperture[optics.window]
    phase = np.zeros(aperture.shape)
    phase[optics.window] = screen - np.tensordot(np.linalg.lstsq(shapes[:, inside].T, screen[inside])[0], shapes, 1)
    return phase


@dataclass(frozen=True)
class Kolmogorov:
    """Turbulence with the structure function 6.88 (r / r₀)^(5/3), for a pupil of diameter `d_over_r0` · r₀.

    The screen is exact at every scale: Stein's circulant embedding of a fractional Brownian surface.
    """

    d_over_r0: Annotated[float, Key("the pupil's diameter over Fried's parameter", above=0, most=1000)]
    tilt: Annotated[bool, Key("keep tip and tilt")]

    def __post_init__(self) -> None:
        check_keys(self, "wavefront.")

    def __call__(self, optics: Optics, aperture: Mask, rng: np.random.Generator) -> RealArray:
        side = _window_side(optics)
        reach = side + 2  # the embedding is exact up to this distance, which spans the pupil
        spectrum = _embedding_spectrum(reach)
        noise = rng.standard_normal((2, *spectrum.shape))
        screen = np.fft.fft2(spectrum * (noise[0] + 1j * noise[1])).real[:side, :side]
        y, x = np.mgrid[:side, :side] / reach
        slopes = math.sqrt(2 * _C2) * rng.standard_normal(2)
        screen = screen + slopes[0] * y + slopes[1] * x  # now its structure function is 2 (r / reach)^(5/3)
        screen *= math.sqrt(_FRIED / 2 * (self.d_over_r0 * reach / (2 * optics.radius)) ** _POWER)
        removed = np.stack([np.ones_like(x), y, x])
        if self.tilt:
            removed = removed[:1]  # the piston alone
        return _without(removed, screen, optics, aperture)


@dataclass(frozen=True)
class PowerLaw:
    """A polished surface: Gaussian, with the two-dimensional power spectrum f^(−`exponent`).

    It reaches from half a cycle across the pupil to the grid's limit. Piston and tilt are taken out, and the rest is
    scaled to `rms` radians over the aperture.
    """

    rms: Annotated[float, Key("the wavefront's RMS", unit="rad", least=0, most=100)]
    exponent: Annotated[float, Key("its power spectrum falls as f to the minus this", least=0, most=10)]

    def __post_init__(self) -> None:
        check_keys(self, "wavefront.")

    def __call__(self, optics: Optics, aperture: Mask, rng: np.random.Generator) -> RealArray:
        side = _window_side(optics)
        line = np.fft.fftfreq(2 * side)  # twice the pupil, so that its opposite rims are no neighbours
        frequency = np.hypot(line[:, None], line)
        frequency[0, 0] = 1  # the piston, which is taken out
        white = np.fft.fft2(rng.standard_normal(frequency.shape))
        screen = np.fft.ifft2(white * frequency ** (-self.exponent / 2)).real[:side, :side]
        y, x = np.mgrid[:side, :side] / side
        phase = _without(np.stack([np.ones_like(x), y, x]), screen, optics, aperture)
        return np.asarray(phase * (self.rms / phase[aperture].std()))


def _surrounding_a_disc(values: RealArray, padding: Mask) -> Mask | None:
    """Return the padding that surrounds a centred disc of data, or None if the data have another shape."""
    from scipy import ndimage  # slow to import

    inside = ndimage.binary_fill_holes(~padding)
    distances = maps.distances_from((len(values) - 1) / 2, len(values))
    is_round = inside.sum() > _DISC_FILL * np.count_nonzero(distances <= distances[inside].max() - 1)
    is_a_phase_dot = np.ptp(values[~padding]) == 0
    return ~inside if is_round and not is_a_phase_dot else None


def _unpadded_on_grid(values: RealArray, optics: Optics, aperture: Mask) -> RealArray:
    """Return a map as N × N, with its padding taken as NaN, so that interpolation does not mix it into the rim."""

    def without(missing: Mask) -> RealArray:
        return maps.on_grid(np.where(missing, np.nan, values), optics, order=1)

    padding = maps.padding_of(values)
    if not padding.any():
        return without(padding)
    is_trimmed = maps.is_padded_to_its_edges(values)
    if np.isfinite((phase := without(padding))[aperture]).all():
        return phase if is_trimmed else maps.on_grid(values, optics, order=1)
    # The padding's value occurs well inside the aperture. It is data there, as on a segment that was not moved,
    # unless the map is a disc that is too small.
    surrounding = _surrounding_a_disc(values, padding)
    if surrounding is not None and not np.isfinite((phase := without(surrounding))[aperture]).all():
        return phase
    side = len(values)
    rim = maps.distances_from((side - 1) / 2, side) > side / 2 - maps.RIM / 2
    return without(padding & rim & (is_trimmed and side != optics.size))


@dataclass(frozen=True, eq=False)
class PhaseMap:
    """A given unwrapped wavefront, turned into radians and multiplied by `scale`. It is the same in every trial.

    A length L is an optical path difference, with the phase 2πL / λ. With `unit="file"` the unit is the one that the
    file states, or else radians. `"auto"` is the same, but leaves the conversion to a `scale` that equals it.
    """

    file: Annotated[RealArray, Key("an unwrapped phase or path difference")]
    scale: Annotated[float, Key("multiplies the map")]
    unit: Annotated[str, Key("of the map; auto and file take the one that the file states", choices=_UNITS)] = "auto"

    def __post_init__(self) -> None:
        check_keys(self, "wavefront.")

    def _radians_per_unit(self, optics: Optics) -> float:
        unit = maps.unit_of(self.file) if self.unit in ("auto", "file") else self.unit
        return radians_in(unit, optics.wavelength) or 1.0

    def scale_converts(self, optics: Optics) -> bool:
        """Return whether `scale` is the factor from the file's unit to radians, or twice that, as for a mirror."""
        factor = self._radians_per_unit(optics)
        if self.unit != "auto" or factor == 1 or abs(self.scale) == 1:
            return False
        return any(math.isclose(abs(self.scale), passes * factor, rel_tol=_SCALE_TOLERANCE) for passes in (1, 2))

    def __call__(self, optics: Optics, aperture: Mask, rng: np.random.Generator) -> RealArray:
        phase = _unpadded_on_grid(maps.square_map("wavefront.file", self.file), optics, aperture)
        if holes := np.count_nonzero(~np.isfinite(phase[aperture])):
            raise InputError(
                f"wavefront.file has no value, or only its padding, at {holes} pixels of the aperture. Crop the map to "
                "the pupil's diameter, fill those pixels, or mask them with pupil=file and pupil.file=MASK."
            )
        factor = self.scale if self.scale_converts(optics) else self.scale * self._radians_per_unit(optics)
        return np.asarray(factor * np.nan_to_num(phase, posinf=0, neginf=0))
