"""The solver's public functions. They check what they are given; the layers below trust it."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drapsweep.solver.arrays import Array, ComplexArray, Mask, RealArray
from drapsweep.solver.errors import InputError, check_choice, check_number
from drapsweep.solver.model.diversity import Defocus, Stage
from drapsweep.solver.model.imaging import Imaging
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.model.pupils import CUT_AT_THE_DISC, AmplitudeMap, Circular
from drapsweep.solver.options import Options, Refinement
from drapsweep.solver.phase.coefficients import phase_map
from drapsweep.solver.projection.builtin import ALGORITHMS
from drapsweep.solver.projection.scheme import Method, Scheme, name_of
from drapsweep.solver.projection.spectral import second_singular_value
from drapsweep.solver.solve import solve


@dataclass(frozen=True, eq=False)
class Estimate:
    """A retrieved pupil.

    Attributes:
        field: N × N, in the root of the images' unit.
        phase: in radians: smoothed, with its piston removed, and 0 outside the aperture.
        zernike: Fringe terms 1 to 37 in radians RMS; the piston is 0.
        residuals: ‖|Mx| − √r‖ / ‖√r‖ at the start and after each projection step.
        zernike_error: the terms' standard errors, if refined.
        misfit: if refined: about N(0, 1), and above 5 at a local minimum or with a wrong model.
        transforms: applications of M or M* that it took; NaN for an algorithm with FFTs of its own.
    """

    field: ComplexArray
    phase: RealArray
    zernike: RealArray
    residuals: RealArray
    zernike_error: RealArray | None = None
    misfit: float | None = None
    transforms: float = math.nan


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


def _instrument(
    optics: Optics, defocus: ArrayLike | None, z: ArrayLike | None, pupil: ArrayLike | None, imaging: Imaging
) -> Instrument:
    planes: Defocus | Stage
    if defocus is not None and z is None:
        planes = Defocus(tuple(_numbers("defocus", defocus, "iuf").ravel().tolist()))
    elif z is not None and defocus is None:
        planes = Stage(tuple(_numbers("z", z, "iuf").ravel().tolist()))
    else:
        raise InputError("Give either defocus=[...] or z=[...] (µm), with one value for each image.")
    shape = Circular() if pupil is None else AmplitudeMap(_numbers("pupil", pupil, "biuf"))
    if isinstance(shape, AmplitudeMap) and shape.lacks_outer_edge:
        warnings.warn(CUT_AT_THE_DISC.replace("pupil.file", "pupil"), stacklevel=3)
    imaging.check_reach(optics)
    return Instrument.of(optics, shape, planes, imaging)


def _images(given: ArrayLike, instrument: Instrument) -> tuple[RealArray, Mask]:
    side = instrument.camera_optics.size
    images = _numbers("images", given, "iuf", (len(instrument.diversity), side, side)).astype(float)
    valid = np.isfinite(images) & ~np.ma.getmaskarray(np.asanyarray(given))
    if not valid.any(axis=(1, 2)).all():
        raise InputError(f"images[{np.argmin(valid.any(axis=(1, 2)))}] is all NaN or masked: leave that plane out.")
    if images[valid].max() <= max(images[valid].min(), 0):
        raise InputError("images hold no light: every pixel is the same, or none is above 0. Give intensities.")
    return images, valid


def _method(algorithm: str | Callable[..., Any], relaxation: float | None, options: Options) -> Method:
    if not callable(algorithm):
        check_choice("algorithm", str(algorithm).lower(), ALGORITHMS)
        algorithm = ALGORITHMS[algorithm.lower()]
    scheme = Scheme.of(algorithm)
    if relaxation is None:
        return Method(scheme, {}, options)
    check_number("relaxation", relaxation)
    if "relaxation" not in scheme.parameters:
        raise InputError(f"relaxation={relaxation:g} has no use: {name_of(algorithm)} takes none. Leave it out.")
    accepted = scheme.ranges.get("relaxation")
    if accepted and relaxation not in accepted:
        raise InputError(f"relaxation={relaxation:g} does not suit {name_of(algorithm)}: give one in {accepted}.")
    return Method(scheme, {"relaxation": relaxation}, options)


def retrieve(
    images: ArrayLike,
    optics: Optics,
    defocus: Sequence[float] | None = None,
    *,
    z: Sequence[float] | None = None,
    algorithm: str | Callable[..., Any] = "drap",
    relaxation: float | None = None,
    iterations: int = Options.iterations,
    polish: int = Options.polish,
    constraint: str = Options.constraint,
    refine: bool | Refinement = Options.refine,
    backend: str = Options.backend,
    pupil: ArrayLike | None = None,
    start: ArrayLike | None = None,
    tolerance: float = Options.tolerance,
    epsilon: float = Options.epsilon,
    divergence: str = Options.divergence,
    budget: int | None = Options.budget,
    imaging: Imaging = Imaging(),
) -> Estimate:
    """The pupil behind a stack of intensities.

    Args:
        images: [plane, y, x], in any unit, with the optical axis at pixel N // 2. NaN and masked pixels are filled
            in for the projections and left out of the refinement.
        optics: the imaging system. If it is undersampled, fields are on the grid of `optics.finer()`.
        defocus: each plane's z in φ = πz(2ρ² − 1).
        z: each plane's stage position in µm, in place of `defocus`.
        algorithm: the name of a built-in one, or a function or class of your own.
        relaxation: its λ or β; by default its own.
        iterations: steps of the algorithm.
        polish: steps of AP after them.
        constraint: χ: "none", "support", "amplitude" or "lifted".
        refine: whether to go on by maximum likelihood, or a `Refinement` that says what it fits.
        backend: "auto" for float32, or "numpy" for the float64 reference.
        pupil: the aperture's amplitude; by default the unit disc.
        start: the first field, N × N; by default flat.
        tolerance: stop once a step changes the estimate by less, relative to its norm; 0 never stops.
        epsilon: the radius of B_ε, relative to the data; 0 is B.
        divergence: how that radius is measured: "euclidean" or "kl".
        budget: transforms to spend, with the polish, in place of `iterations`.
        imaging: the light, the source and the pixels, for the refinement. The projections take the images as ideal.

    Raises:
        InputError: for input that cannot be used.
        FloatingPointError: if the algorithm diverges.
    """
    from drapsweep.solver.model.calibration import dark_level, filled  # scipy.ndimage is slow to import

    instrument = _instrument(optics, defocus, z, pupil, imaging)
    images, valid = _images(images, instrument)
    options = Options(
        iterations=iterations,
        budget=budget,
        polish=polish,
        constraint=constraint,
        tolerance=tolerance,
        epsilon=epsilon,
        divergence=divergence,
        refine=bool(refine),
        refinement=refine if isinstance(refine, Refinement) else Refinement(),
        backend=backend,
    )
    method = _method(algorithm, relaxation, options)
    first = None if start is None else _field("start", start, instrument)
    images = filled(images, valid)
    level = 0.0
    if refine:  # which fits a background, but needs a start that one has not spoiled
        level, _ = dark_level(images)

    solution = solve(Problem(instrument, images, level, valid), method, first)

    phase = phase_map(instrument, solution.zernike)
    estimate = Estimate(
        solution.field, phase, solution.zernike, solution.projected.residuals, transforms=solution.transforms
    )
    if solution.refined is None:
        return estimate
    return replace(estimate, zernike_error=solution.refined.zernike_error, misfit=solution.refined.misfit)


def spectral_gap(
    field: ArrayLike,
    optics: Optics,
    defocus: Sequence[float] | None = None,
    *,
    z: Sequence[float] | None = None,
    constraint: str = Options.constraint,
    pupil: ArrayLike | None = None,
) -> float:
    """The paper's σ₂ at a solution. Near it, AP shrinks the error by σ₂² an iteration.

    Args:
        field: the solution, N × N.
        optics: the imaging system.
        defocus: as for `retrieve`.
        z: as for `retrieve`.
        constraint: as for `retrieve`.
        pupil: as for `retrieve`.
    """
    options = Options(constraint=constraint)
    instrument = _instrument(optics, defocus, z, pupil, Imaging())
    return second_singular_value(instrument, _field("field", field, instrument), options.constraint)
