"""The solver's public functions. They check what they are given; the layers below trust it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drapsweep.solver.algorithms import ALGORITHMS
from drapsweep.solver.arrays import Array, ComplexArray, Mask, RealArray
from drapsweep.solver.diversity import Defocus, Stage
from drapsweep.solver.errors import InputError, check_choice
from drapsweep.solver.instrument import Instrument
from drapsweep.solver.loop import solve
from drapsweep.solver.method import Method, Refinement
from drapsweep.solver.optics import Optics
from drapsweep.solver.problem import Problem
from drapsweep.solver.projections import CONSTRAINTS
from drapsweep.solver.pupils import AmplitudeMap, Circular
from drapsweep.solver.scheme import Scheme
from drapsweep.solver.spectral import second_singular_value


@dataclass(frozen=True, eq=False)
class Estimate:
    """A retrieved pupil."""

    field: ComplexArray  # N × N, in the root of the images' unit
    phase: RealArray  # radians: smoothed, piston removed, 0 outside the aperture
    zernike: RealArray  # Fringe terms 1 to 37 in radians RMS, piston 0
    residuals: RealArray  # ‖|Mx| − √r‖ / ‖√r‖ at the start and after each projection step
    zernike_error: RealArray | None = None  # standard errors, if refined
    misfit: float | None = None  # if refined: about N(0, 1), and above 5 at a local minimum or with a wrong model


def _numbers(name: str, given: ArrayLike, kinds: str, shape: tuple[int, ...] | None = None) -> Array:
    try:
        values = np.asarray(given)
    except ValueError:
        raise InputError(f"{name} has parts of unequal size: give one array.") from None
    if values.dtype.kind not in kinds:
        raise InputError(f"{name} holds {values.dtype}: give {'' if 'c' in kinds else 'real '}numbers.")
    if shape is not None and values.shape != shape:
        raise InputError(f"{name} has shape {values.shape}: give {shape}, to match the optics and the planes.")
    return values


def _field(name: str, given: ArrayLike, instrument: Instrument) -> ComplexArray:
    field = _numbers(name, given, "biufc", instrument.pupil.shape).astype(complex)
    if not np.isfinite(field).all() or not field[instrument.aperture].any():
        raise InputError(
            f"{name} is not finite, or is 0 over the aperture: give a pupil field, centred on pixel N // 2."
        )
    return field


def _instrument(optics: Optics, defocus: ArrayLike | None, z: ArrayLike | None, pupil: ArrayLike | None) -> Instrument:
    if defocus is not None and z is None:
        phases = Defocus(tuple(_numbers("defocus", defocus, "iuf").ravel().tolist()))(optics)
    elif z is not None and defocus is None:
        phases = Stage(tuple(_numbers("z", z, "iuf").ravel().tolist()))(optics)
    else:
        raise InputError("Give either defocus=[...] or z=[...] (µm), with one value for each image.")
    shape = Circular() if pupil is None else AmplitudeMap(_numbers("pupil", pupil, "biuf"))
    return Instrument(optics, shape(optics), phases)


def _images(given: ArrayLike, instrument: Instrument) -> tuple[RealArray, Mask]:
    images = _numbers("images", given, "iuf", instrument.diversity.shape).astype(float)
    valid = np.isfinite(images) & ~np.ma.getmaskarray(np.asanyarray(given))
    if not valid.any(axis=(1, 2)).all():
        raise InputError(f"images[{np.argmin(valid.any(axis=(1, 2)))}] is all NaN or masked: leave that plane out.")
    if images[valid].max() <= max(images[valid].min(), 0):
        raise InputError("images hold no light: every pixel is the same, or none is above 0. Give intensities.")
    return images, valid


def retrieve(
    images: ArrayLike,
    optics: Optics,
    defocus: Sequence[float] | None = None,
    *,
    z: Sequence[float] | None = None,
    algorithm: str | Callable[..., Any] = "drap",
    relaxation: float | None = None,
    iterations: int = 100,
    polish: int = 20,
    constraint: str = "support",
    refine: bool | Refinement = False,
    backend: str = "auto",
    pupil: ArrayLike | None = None,
    start: ArrayLike | None = None,
    tolerance: float = 0.0,
    epsilon: float = 0.0,
    divergence: str = "euclidean",
) -> Estimate:
    """The pupil behind a stack of intensities, indexed [plane, y, x] with the optical axis at pixel N // 2.

    The planes are at `defocus` (φ = π·defocus·(2ρ² − 1)) or at the stage positions `z` in µm. NaN and masked pixels
    are filled in for the projections and left out of the refinement. `pupil` is the aperture's amplitude, by default
    the unit disc; `start` is a field, by default flat. The other arguments are the study keys of the same names.
    """
    from drapsweep.solver.calibration import dark_level, filled  # scipy.ndimage is slow to import

    instrument = _instrument(optics, defocus, z, pupil)
    images, valid = _images(images, instrument)
    if not callable(algorithm):
        check_choice("algorithm", str(algorithm).lower(), ALGORITHMS)
        algorithm = ALGORITHMS[algorithm.lower()]
    parameters = {} if relaxation is None else {"relaxation": relaxation}
    method = Method(
        Scheme.of(algorithm), parameters, iterations, polish, constraint, backend, tolerance, epsilon, divergence
    )
    images = filled(images, valid)
    # The refinement fits a background, but needs a start that one has not spoiled.
    problem = Problem(instrument, images - dark_level(images)[0] if refine else images)
    first = problem.flat_start() if start is None else _field("start", start, instrument)
    solution = solve(problem, method, first, np.random.default_rng(0))
    field, errors, misfit = solution.field, None, None
    if not np.isfinite(field).all():
        raise FloatingPointError("the algorithm diverged: its estimate is not finite")
    coefficients = instrument.smoothed(field)
    if refine:
        from drapsweep.solver.likelihood import refine as likelihood

        settings = refine if isinstance(refine, Refinement) else Refinement()
        refined = likelihood.refine(instrument, images, coefficients, settings, valid=valid, backend=backend)
        field, coefficients, errors, misfit = refined.field, refined.zernike, refined.zernike_error, refined.misfit
    return Estimate(field, instrument.phase_map(coefficients), coefficients, solution.residuals, errors, misfit)


def spectral_gap(
    field: ArrayLike,
    optics: Optics,
    defocus: Sequence[float] | None = None,
    *,
    z: Sequence[float] | None = None,
    constraint: str = "support",
    pupil: ArrayLike | None = None,
) -> float:
    """The paper's σ₂ at a solution `field` (N × N). Near it, AP shrinks the error by σ₂² an iteration."""
    check_choice("constraint", constraint, CONSTRAINTS)
    instrument = _instrument(optics, defocus, z, pupil)
    return second_singular_value(instrument, _field("field", field, instrument), constraint)
