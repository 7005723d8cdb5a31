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

_HALF_WEIGHT = 2  # the intensity that has half of the greatest weight in the spectral start, relative to the mean
_MIN_INDEPENDENCE = 1e-5  # float32 transforms cannot resolve a direction with a smaller eigenvalue in a Gram matrix
_TOLERANCE = 1e-4  # an eigenvector has converged once its relative residual is smaller
_TINY = 1e-30  # avoids a division by 0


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


def _best_combination(vectors: ComplexArray, products: ComplexArray) -> ComplexArray:
    """Return the coefficients of the unit combination x of the rows of `vectors` that has the largest x*·A·x.

    Each row of `products` is the Hermitian matrix A times that row of `vectors`. The rows may be linearly dependent.
    """
    scales = 1 / np.maximum(np.linalg.norm(vectors, axis=1), _TINY)
    values, directions = np.linalg.eigh(vectors.conj() @ vectors.T * scales * scales[:, None])
    kept = values > _MIN_INDEPENDENCE
    basis = scales[:, None] * directions[:, kept] / np.sqrt(values[kept])
    _, combinations = np.linalg.eigh(basis.conj().T @ (vectors.conj() @ products.T) @ basis)
    return np.asarray(basis @ combinations[:, -1])


def _leading_eigenvector(multiply: Projector, start: ComplexArray, products: int) -> ComplexArray:
    """Return the leading eigenvector of a Hermitian matrix A, as far as at most that many `products` with A find it.

    This is Knyazev's locally optimal conjugate gradient method. Each step takes the best combination of the estimate x,
    its residual Ax − (x*·A·x)·x, and the last step. It needs far fewer products than the power method.
    """
    vectors = np.zeros((3, len(start)), complex)  # the rows are x, its residual and the last step
    multiplied = np.zeros_like(vectors)
    vectors[0] = start / np.linalg.norm(start)
    multiplied[0] = multiply(vectors[0])
    for _ in range(products - 1):
        vectors[1] = multiplied[0] - np.vdot(vectors[0], multiplied[0]) * vectors[0]
        if np.linalg.norm(vectors[1]) < _TOLERANCE * np.linalg.norm(multiplied[0]):
            break  # Further steps would only amplify rounding errors.
        multiplied[1] = multiply(vectors[1])
        coefficients = _best_combination(vectors, multiplied)
        for rows in (vectors, multiplied):
            rows[2] = coefficients[1:] @ rows[1:]
            rows[0] = coefficients[0] * rows[0] + rows[2]
    return np.asarray(multiplied[0])  # This is one free step of the power method.


@dataclass(frozen=True)
class Spectral:
    """The spectral start: the phase of the field in the aperture that sends most of its light to the bright pixels.

    That field is the leading eigenvector of M* diag(w) M, with the weights w = r / (r + 2 · mean r). The search for it
    begins at the flat start. It is nearly the true field with several random masks, and a rough likeness with defocus.
    The same number of DRAP's steps usually gets as near or nearer.
    """

    iterations: Annotated[
        int,
        Key(
            "The most steps in which start=spectral finds its eigenvector. Each costs 2 transforms.",
            least=1,
            most=MAX_ITERATIONS,
        ),
    ] = 10

    def __post_init__(self) -> None:
        check_keys(self, "start.")

    @property
    def transforms(self) -> int:
        return ITERATION_COST * self.iterations

    def __call__(self, images: RealArray, flat_start: ComplexArray, M: Projector, M_adjoint: Projector) -> ComplexArray:
        light = np.maximum(images, 0)
        weights = light / (light + _HALF_WEIGHT * light.mean())
        aperture = flat_start != 0
        field = np.zeros(aperture.shape, complex)

        def multiply(values: ComplexArray) -> ComplexArray:
            field[aperture] = values
            return np.asarray(M_adjoint(weights * M(field))[aperture])

        field[aperture] = _leading_eigenvector(multiply, flat_start[aperture], self.iterations)
        return np.asarray(flat_start * np.exp(1j * np.angle(field)))


STARTS: dict[str, Callable[..., Any]] = {"flat": flat, "random": random, "near": near, "spectral": Spectral}
