"""Diversity sets: the known pupil phases φ_d, in radians, that tell the images apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from drapsweep.solver.arrays import RealArray
from drapsweep.solver.errors import InputError, check_number
from drapsweep.solver.keys import Key, check_keys
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.model.zernike import fringe_term, zernike_basis

MAX_PLANES = 512


def _per_plane(values: Sequence[float]) -> RealArray:
    return np.asarray(values, float)[:, None, None]


def _check_planes(key: str, values: Sequence[float]) -> None:
    if not 2 <= len(values) <= MAX_PLANES:
        raise InputError(f"{key}={list(values)} cannot be used: give 2 to {MAX_PLANES} planes, such as [-1,0,1].")
    for value in values:
        check_number(key, value)
    if len(set(values)) == 1:
        raise InputError(f"{key}={list(values)} has no diversity: give at least two different values.")


@dataclass(frozen=True)
class Defocus:
    """φ_d = π z_d (2ρ² − 1), as from a phase modulator. z_d has no unit."""

    defocus: Annotated[tuple[float, ...], Key("each plane's defocus z, in φ = πz(2ρ² − 1)")]

    def __post_init__(self) -> None:
        _check_planes("diversity.defocus", self.defocus)

    def __len__(self) -> int:
        return len(self.defocus)

    @staticmethod
    def phase(position: RealArray | float, rho: RealArray, optics: Optics) -> RealArray:
        return np.asarray(np.pi * position * (2 * rho**2 - 1))

    def __call__(self, optics: Optics) -> RealArray:
        return self.phase(_per_plane(self.defocus), optics.polar()[0], optics)


@dataclass(frozen=True)
class Stage:
    """φ_d = −2π z_d √((index / wavelength)² − k²), k = ρ · NA / wavelength, for stage positions z_d in µm."""

    z: Annotated[tuple[float, ...], Key("each plane's stage position", unit="um")]

    def __post_init__(self) -> None:
        _check_planes("diversity.z", self.z)

    def __len__(self) -> int:
        return len(self.z)

    @staticmethod
    def phase(position: RealArray | float, rho: RealArray, optics: Optics) -> RealArray:
        # Evanescent waves exist only outside the pupil; they get no phase, so that M stays an isometry.
        axial = np.sqrt(np.maximum(optics.index**2 - (optics.na * rho) ** 2, 0)) / optics.wavelength
        return np.asarray(-2 * np.pi * position * axial)

    def __call__(self, optics: Optics) -> RealArray:
        return self.phase(_per_plane(self.z), optics.polar()[0], optics)


@dataclass(frozen=True)
class ZernikeTerm:
    """φ_d = a_d Z_j for one Fringe term j, with the amounts a_d in radians RMS."""

    term: Annotated[int, Key("the Fringe term that is added", least=4, most=400)]
    amounts: Annotated[tuple[float, ...], Key("each plane's RMS of it", unit="rad")]

    def __post_init__(self) -> None:
        check_keys(self, "diversity.")
        _check_planes("diversity.amounts", self.amounts)

    def __len__(self) -> int:
        return len(self.amounts)

    def __call__(self, optics: Optics) -> RealArray:
        rho, theta = optics.polar()
        return np.asarray(_per_plane(self.amounts) * zernike_basis([fringe_term(self.term)], np.minimum(rho, 1), theta))


@dataclass(frozen=True)
class RandomMasks:
    """φ_d uniform on [0, 2π), pixel by pixel. The masks belong to the instrument, so every trial has the same."""

    planes: Annotated[int, Key("the number of random masks", least=2, most=MAX_PLANES)]
    seed: Annotated[int, Key("of the masks", least=0)]

    def __post_init__(self) -> None:
        check_keys(self, "diversity.")

    def __len__(self) -> int:
        return self.planes

    def __call__(self, optics: Optics) -> RealArray:
        return np.random.default_rng(self.seed).uniform(0, 2 * np.pi, (self.planes, optics.size, optics.size))
