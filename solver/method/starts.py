"""The built-in starts, each written as a user would write their own.

A start returns the first estimate of the N × N pupil field x. `flat_start` is the field that is constant over the
aperture and has the energy of the images r. M propagates x to the image planes, and M* is its adjoint.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.keys import Key, check_keys
from drapsweep.solver.options import ITERATION_COST, MAX_ITERATIONS
from drapsweep.solver.projection.projectors import Projector


def flat(flat_start: ComplexArray) -> ComplexArray:
    """Return the field with a flat phase."""
    return flat_start


def random(flat_start: ComplexArray, rng: np.random.Generator) -> ComplexArray:
    """Return the field with a random phase, which is uniform on [0, 2π) in each pixel."""
    return np.asarray(flat_start * np.exp(2j * np.pi * rng.random(flat_start.shape)))


def near(truth: ComplexArray, pupil: RealArray, rng: np.random.Generator, start_distance: float) -> ComplexArray:
    """Return the true field plus complex white noise over the aperture, whose norm is `start_distance` · ‖truth‖."""
    noise = rng.standard_normal((*truth.shape, 2)).view(complex)[..., 0] * (pupil > 0)
    return np.asarray(truth + noise * (start_distance * np.linalg.norm(truth) / np.linalg.norm(noise)))


@dataclass(frozen=True)
class Spectral:
    """The spectral start: the field in the aperture that sends most of its light to the bright pixels.

    It is the leading eigenvector of M* diag(w) M, with the weights w = r / (r + mean r). The power method finds it,
    beginning at the flat start.
    """

    iterations: Annotated[
        int,
        Key("The number of power iterations of start=spectral. Each costs 2 transforms.", least=1, most=MAX_ITERATIONS),
    ] = 10

    def __post_init__(self) -> None:
        check_keys(self, "start.")

    @property
    def transforms(self) -> int:
        return ITERATION_COST * self.iterations

    def __call__(self, images: RealArray, flat_start: ComplexArray, M: Projector, M_adjoint: Projector) -> ComplexArray:
        light = np.maximum(images, 0)
        weights = light / (light + light.mean())
        aperture = flat_start != 0
        x = flat_start
        for _ in range(self.iterations):
            x = aperture * M_adjoint(weights * M(x))
            x *= np.linalg.norm(flat_start) / np.linalg.norm(x)
        return x


STARTS: dict[str, Callable[..., Any]] = {"flat": flat, "random": random, "near": near, "spectral": Spectral}
