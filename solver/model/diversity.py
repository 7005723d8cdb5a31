"""The built-in values of the config group `diversity`: known phases φ_d in the pupil that make the images differ.

Each is called with an `Optics`, and returns the phases in radians, as planes × N × N. The index d counts the planes,
and ρ is the radius in the pupil, which is 1 at the pupil's edge.
"""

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


def no_diversity(optics: Optics) -> RealArray:
    """Return one plane with the phase 0, for an instrument of which only the pupil is needed."""
    return np.zeros((1, optics.size, optics.size))


def _check_planes(key: str, values: Sequence[float]) -> None:
    if not 1 <= len(values) <= MAX_PLANES:
        raise InputError(f"{key}={list(values)} cannot be used: give 1 to {MAX_PLANES} planes, such as [-1,0,1].")
    for value in values:
        check_number(key, value)
    if len(values) > 1 and len(set(values)) == 1:
        raise InputError(f"{key}={list(values)} has no diversity: give different values, or only one.")


@dataclass(frozen=True)
class Defocus:
    """A diversity of pure defocus, such as a phase modulator adds.

    Plane d has the phase φ_d = π z_d (2ρ² − 1). So the defocus z_d is in waves, from peak to valley (PV).
    """

    defocus: Annotated[
        tuple[float, ...], Key("The defocus z of each plane, which adds the phase φ = πz(2ρ² − 1).", unit="waves PV")
    ]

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
    """A diversity that comes from moving a stage along the optical axis.

    At the stage position z_d in µm, the phase is φ_d = −2π z_d √(index² − (NA · ρ)²) / wavelength.
    """

    z: Annotated[tuple[float, ...], Key("The stage position of each plane.", unit="um")]

    def __post_init__(self) -> None:
        _check_planes("diversity.z", self.z)

    def __len__(self) -> int:
        return len(self.z)

    @staticmethod
    def phase(position: RealArray | float, rho: RealArray, optics: Optics) -> RealArray:
        # Evanescent waves exist only outside the pupil. They get the phase 0 and do not decay, so that the propagator
        # stays an isometry.
        axial = np.sqrt(np.maximum(optics.index**2 - (optics.na * rho) ** 2, 0)) / optics.wavelength
        return np.asarray(-2 * np.pi * position * axial)

    def __call__(self, optics: Optics) -> RealArray:
        return self.phase(_per_plane(self.z), optics.polar()[0], optics)


@dataclass(frozen=True)
class ZernikeTerm:
    """A diversity that adds a different amount of one Zernike term to each plane.

    Plane d has the phase φ_d = a_d Z_j, where j is the Fringe number `term`. The amounts a_d are in radians RMS.
    """

    term: Annotated[int, Key("The Fringe number of the Zernike term that is added to each plane.", least=4, most=400)]
    amounts: Annotated[tuple[float, ...], Key("The RMS amount of the Zernike term in each plane.", unit="rad")]

    def __post_init__(self) -> None:
        check_keys(self, "diversity.")
        _check_planes("diversity.amounts", self.amounts)

    def __len__(self) -> int:
        return len(self.amounts)

    def __call__(self, optics: Optics) -> RealArray:
        rho, theta = optics.polar()
        term = zernike_basis([fringe_term(self.term)], np.minimum(rho, optics.max_rho), theta)
        return np.asarray(_per_plane(self.amounts) * term)


@dataclass(frozen=True)
class RandomMasks:
    """A diversity of random phase masks, in which each pixel's phase is uniform on [0, 2π).

    Every trial has the same masks, unless `per_trial` is set. More planes add masks to those of fewer planes.
    """

    planes: Annotated[int, Key("The number of random phase masks.", least=1, most=MAX_PLANES)]
    seed: Annotated[int, Key("The seed from which the random phase masks are drawn.", least=0)]
    per_trial: Annotated[bool, Key("Draw new masks in each trial.")] = False

    def __post_init__(self) -> None:
        check_keys(self, "diversity.")

    def __len__(self) -> int:
        return self.planes

    def __call__(self, optics: Optics, *, rng: np.random.Generator | None = None) -> RealArray:
        seed = self.seed if rng is None else [self.seed, *rng.integers(2**32, size=4).tolist()]
        return np.random.default_rng(seed).uniform(0, 2 * np.pi, (self.planes, optics.size, optics.size))
