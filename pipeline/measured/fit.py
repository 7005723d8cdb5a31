"""The pupil behind a calibrated stack."""

import math
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.measured.calibrate import Calibrated
from drapsweep.pipeline.measured.request import Request
from drapsweep.pipeline.worker.components import method_of, refinement_of
from drapsweep.solver.arrays import ComplexArray, Mask, RealArray
from drapsweep.solver.calibration import lit_region
from drapsweep.solver.errors import InputError
from drapsweep.solver.instrument import Instrument
from drapsweep.solver.loop import solve
from drapsweep.solver.method import MISFIT_LIMIT
from drapsweep.solver.problem import Problem

_AGREEMENT = 0.5  # rad RMS, within which two sound estimates lie
_ALIGNMENT = 4  # Fringe terms that say where the source is, not how good the optics are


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

    def aberration(self, instrument: Instrument) -> RealArray:
        """The phase without piston, tilt and defocus."""
        return instrument.phase_map(np.where(np.arange(len(self.zernike)) < _ALIGNMENT, 0, self.zernike))

    def rms(self, instrument: Instrument) -> float:
        return float(self.aberration(instrument)[instrument.aperture].std())

    def strehl(self, instrument: Instrument) -> float:
        """|Σ A·exp(iΦ)|² / (Σ A)², for the stated pupil A and the `aberration` Φ."""
        return float(
            abs(np.sum(instrument.pupil * np.exp(1j * self.aberration(instrument))) / instrument.pupil.sum()) ** 2
        )


def fit(request: Request, stack: Calibrated) -> Fit:
    instrument, given = stack.instrument, request.recording.background
    # Projections take every positive pixel for light, so the noise must be cut away with the level.
    cut = stack.level + 2 * stack.noise if given is None or request.method["refine"] else given
    if not stack.images.max() > cut:
        raise InputError(f"No pixel is above the background of {cut:g} counts: lower background=, or check centre=.")
    problem = Problem(instrument, stack.images - cut)
    with method_of(request.method, request.attachments) as method:
        try:
            field = solve(problem, method, problem.flat_start(), np.random.default_rng(0)).field
        except Exception as error:  # the algorithm may be the user's
            name = request.method["algorithm"]["name"]
            raise InputError(
                f"algorithm={name} failed on this stack ({type(error).__name__}: {error}): mend it."
            ) from None
    if not np.isfinite(field).all():
        raise InputError(
            f"algorithm={request.method['algorithm']['name']} diverged on this stack: "
            "choose another, or another relaxation."
        )
    zernike = instrument.smoothed(field)
    if not request.method["refine"]:
        model = np.abs(instrument.reference.forward(field)) ** 2 + cut
        note = (
            f"Background: {cut:.5g} counts subtracted, "
            f"{'as given' if given is not None else 'the dark level and twice its noise'}; only refine=true fits it."
        )
        return Fit(field, zernike, np.full_like(zernike, np.nan), model, stack.valid, cut, math.nan, [note])
    from drapsweep.solver.likelihood.refine import refine

    fitted, notes = stack.valid, []
    if not request.recording.whole_frame:
        smooth = instrument.pupil * np.exp(1j * instrument.phase_map(zernike))
        fitted = fitted & lit_region(
            instrument.optics, instrument.diversity, np.abs(instrument.reference.forward(smooth)) ** 2
        )
        notes.append(
            f"Fitted: the {fitted.sum():,} pixels where the light is, so that stray light cannot pull (set "
            "whole_frame=true for all)."
        )
    if not fitted.any(axis=(1, 2)).all():
        raise InputError(
            f"Plane {np.argmin(fitted.any(axis=(1, 2)))} has no usable pixel near the centre: "
            "leave it out, or check centre= and saturation=."
        )
    refined = refine(
        instrument,
        stack.images,
        zernike,
        refinement_of(request.method),
        valid=fitted,
        background="shared" if given is None else given,
        backend=method.backend,
    )
    level = float(refined.background.mean())
    notes.append(
        f"Background: {level:.5g} counts, {'fitted (set background= to fix it)' if given is None else 'as given'}. "
        f"Noise model: {refined.likelihood}."
    )
    if (gap := float(np.linalg.norm((refined.zernike - zernike)[_ALIGNMENT:]))) > _AGREEMENT:
        notes.append(
            f"Do not trust this result yet: the refinement moved {gap:.2f} rad RMS from the projections' estimate. "
            "Compare the measured and model planes in the report, and check the optics and the planes' positions."
        )
    elif refined.misfit > MISFIT_LIMIT:
        notes.append(
            f"Misfit: {refined.misfit:.0f}, and noise alone gives under {MISFIT_LIMIT:g}. "
            "The model leaves structure in the images, "
            "as is usual with real ones: the standard errors count only noise, so the true errors are larger."
        )
    return Fit(
        refined.field,
        refined.zernike,
        refined.zernike_error,
        refined.model_images,
        fitted,
        level,
        refined.misfit,
        notes,
    )
