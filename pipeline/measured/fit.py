"""The pupil behind a calibrated stack."""

import math
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.measured.calibrate import Calibrated
from drapsweep.pipeline.measured.request import Request
from drapsweep.pipeline.worker.components import method_of
from drapsweep.solver.arrays import ComplexArray, Mask, RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.options import MISFIT_LIMIT
from drapsweep.solver.phase.coefficients import phase_map
from drapsweep.solver.solve import Solution, solve

_AGREEMENT = 0.5  # rad RMS, within which two sound estimates lie
_ALIGNMENT = 4  # Fringe terms that say where the source is, not how good the optics are
_NOISE_CUT = 2  # standard deviations above the dark level


@dataclass(frozen=True)
class Fit:
    field: ComplexArray
    zernike: RealArray  # radians RMS
    zernike_error: RealArray  # NaN without refinement
    model_images: RealArray  # counts
    fitted: Mask
    background: float
    misfit: float
    notes: list[str]
    warning: str = ""  # why the result may not hold

    def aberration(self, instrument: Instrument) -> RealArray:
        """The phase without piston, tilt and defocus."""
        return phase_map(instrument, np.where(np.arange(len(self.zernike)) < _ALIGNMENT, 0, self.zernike))

    def rms(self, instrument: Instrument) -> float:
        return float(self.aberration(instrument)[instrument.aperture].std())

    def strehl(self, instrument: Instrument) -> float:
        """|Σ A·exp(iΦ)|² / (Σ A)², for the stated pupil A and the `aberration` Φ."""
        field = instrument.pupil * np.exp(1j * self.aberration(instrument))
        return float(abs(field.sum() / instrument.pupil.sum()) ** 2)


def _problem(request: Request, stack: Calibrated) -> Problem:
    given = request.recording.background
    # Projections take every positive pixel for light, so the noise must be cut away with the level.
    cut = stack.level + _NOISE_CUT * stack.noise
    if given is not None and not request.method.options.refine:
        cut = given
    if not stack.images.max() > cut:
        raise InputError(f"No pixel is above the background of {cut:g} counts: lower background=, or check centre=.")
    return Problem(
        stack.instrument,
        stack.images,
        dark_level=cut,
        valid=stack.valid,
        background="shared" if given is None else given,
        lit_only=not request.recording.whole_frame,
    )


def _solved(request: Request, problem: Problem) -> Solution:
    name = request.method.algorithm.name
    try:
        with method_of(request.method, request.attachments) as method:
            return solve(problem, method)
    except InputError:
        raise
    except FloatingPointError:
        raise InputError(f"algorithm={name} diverged on this stack: choose another, or another relaxation.") from None
    except Exception as error:  # the algorithm may be the user's
        raise InputError(f"algorithm={name} failed on this stack ({type(error).__name__}: {error}): mend it.") from None


def _unrefined(request: Request, stack: Calibrated, solution: Solution, cut: float) -> Fit:
    how = "the dark level and twice its noise" if request.recording.background is None else "as given"
    return Fit(
        field=solution.field,
        zernike=solution.zernike,
        zernike_error=np.full_like(solution.zernike, np.nan),
        model_images=np.abs(stack.instrument.reference.forward(solution.field)) ** 2 + cut,
        fitted=stack.valid,
        background=cut,
        misfit=math.nan,
        notes=[f"Background: {cut:.5g} counts subtracted, {how}; only refine=true fits it."],
    )


def _warning(solution: Solution, misfit: float) -> str:
    moved = float(np.linalg.norm((solution.zernike - solution.projected_zernike)[_ALIGNMENT:]))
    if moved > _AGREEMENT:
        return (
            f"Do not trust this result yet: the refinement moved {moved:.2f} rad RMS from the projections' estimate. "
            "Compare the measured and model planes in the report, and check the optics and the planes' positions."
        )
    if misfit > MISFIT_LIMIT:
        return (
            f"Misfit: {misfit:.0f}, and noise alone gives under {MISFIT_LIMIT:g}. The model leaves structure in the "
            "images, as is usual with real ones: the standard errors count only noise, so the true errors are larger."
        )
    return ""


def fit(request: Request, stack: Calibrated) -> Fit:
    problem = _problem(request, stack)
    solution = _solved(request, problem)
    refined = solution.refined
    if refined is None:
        return _unrefined(request, stack, solution, problem.dark_level)
    notes = []
    if problem.lit_only:
        notes.append(
            f"Fitted: the {refined.fitted.sum():,} pixels where the light is, so that stray light cannot pull (set "
            "whole_frame=true for all)."
        )
    level = float(refined.background.mean())
    how = "fitted (set background= to fix it)" if request.recording.background is None else "as given"
    notes.append(f"Background: {level:.5g} counts, {how}. Noise model: {refined.likelihood}.")
    return Fit(
        field=refined.field,
        zernike=refined.zernike,
        zernike_error=refined.zernike_error,
        model_images=refined.model_images,
        fitted=refined.fitted,
        background=level,
        misfit=refined.misfit,
        notes=notes,
        warning=_warning(solution, refined.misfit),
    )


def all_notes(stack: Calibrated, fit: Fit) -> list[str]:
    return list(filter(None, [*stack.notes, *fit.notes, fit.warning]))
