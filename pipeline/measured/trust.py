"""The verdict on whether a retrieved wavefront can be trusted, with the likely cause and what to try if it cannot.

The verdict is based on the standard errors of the *aberrations*, which are the Fringe Zernike terms from 5 on. If the
model leaves structure in the residuals (a *misfit*), those errors have already been multiplied by a *widening*, which
estimates how far the misfit may have moved the answer. So a bright stack with an obvious but harmless misfit is good,
and a dim stack that fits perfectly may not be.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage

from drapsweep.pipeline.measured.calibrate import CalibratedStack
from drapsweep.pipeline.number_format import format_number, format_percent
from drapsweep.solver.likelihood.bench.findings import ABERRATIONS, BenchFindings
from drapsweep.solver.likelihood.bench.model import UNSEEN_LIMIT
from drapsweep.solver.likelihood.result import RefinementResult
from drapsweep.solver.model.zernike import TERMS

TrustLevel = Literal["good", "doubtful", "bad"]

# Limits on the total error of the aberrations, in radians RMS. 0.1 rad costs 1% of the Strehl ratio, and 0.25 costs 6%.
_GOOD_ERROR = 0.1
_BAD_ERROR = 0.25
# The limit on the part of that error that is due to the misfit, in radians RMS. Its estimate may be low by half.
_HARMLESS_MODEL_ERROR = 0.025
_DOMINANT_WIDENING = math.sqrt(2)  # if the misfit widens the errors by more than this, it outweighs the noise
_FULL_APERTURE_SHARE = 0.99  # an aperture that covers this share of the disc counts as unobstructed
_STATED_TOLERANCE = 0.15  # the relative error allowed in the stated NA and z step: three times their prior's σ
_FAINTEST_NEIGHBOUR = 0.02  # a second source must have at least this share of the source's peak
_FOREIGN_LIGHT = 0.05  # a second source matters if it adds over this share to the light in some plane's fitted pixels
_DETECTION_SIGMAS = 6.0  # a second source must rise above the noise by this many standard deviations
# The pupil's centre is dark if the amplitude within 1/4 of the radius is under this share of the amplitude between
# 1/2 and 3/4 of the radius.
_DARK_CENTRE = 0.7
_INVALID_SUMMARY = "The aberrations may be artefacts of the fit, and their standard errors are not valid."
# This advice is given only after other causes, because a large misfit does not point to this cause in particular.
_TOUCHING_BEADS_ADVICE = (
    "Another possible cause is that the bead is really two beads that touch. To find out, choose another bead with "
    "centre=."
)


@dataclass(frozen=True)
class Trust:
    """A verdict on a retrieved wavefront, with a summary of its accuracy and advice on how to improve it."""

    level: TrustLevel
    summary: str
    advice: tuple[str, ...] = ()  # each entry gives a likely cause, and what to try

    def __str__(self) -> str:
        return " ".join([f"Trust: {self.level}. {self.summary}", *self.advice])


UNCHECKED = Trust(
    "doubtful",
    "Nothing has checked this estimate, and it has no standard errors.",
    ("Without refinement, the instrument is assumed to be as stated and the images to be ideal: try refine=true.",),
)


def _neighbour_advice(stack: CalibratedStack, refined: RefinementResult) -> Iterator[str]:
    """Yield advice if the sharpest plane's residuals show a second source whose light overlaps the fitted pixels."""
    optics = stack.instrument.camera_optics
    resolution = optics.size / optics.radius  # wavelength / NA, in pixels
    model = refined.model_images - refined.background[:, None, None]
    plane = int(np.argmax((model**2).sum(axis=(1, 2))))
    residual = np.where(stack.valid[plane], stack.images[plane] - refined.model_images[plane], 0)
    residual, source = (ndimage.gaussian_filter(image, resolution / 4) for image in (residual, model[plane]))
    excess = np.where(residual > source, residual, 0)  # only where the residual outshines the source's own light
    y, x = np.unravel_index(np.argmax(excess), excess.shape)
    share = excess[y, x] / source.max()
    # The smoothing has divided the noise by about `resolution`.
    if share < _FAINTEST_NEIGHBOUR or excess[y, x] < _DETECTION_SIGMAS * stack.noise / max(resolution, 1):
        return
    # Model the second source as a shifted and fainter copy of the first, to find how much light it adds in each plane.
    offset = np.array([y, x]) - optics.size // 2
    own = model * refined.fitted
    foreign = share * ndimage.shift(model, (0, *offset), order=0) * refined.fitted
    if np.max(foreign.sum(axis=(1, 2)) / own.sum(axis=(1, 2))) > _FOREIGN_LIGHT:
        y, x = offset + stack.centre
        yield (
            f"There seems to be a second source at y={y}, x={x}. Use a bead whose light overlaps no other bead's in "
            "any plane."
        )


def _obscuration_advice(stack: CalibratedStack, refined: RefinementResult, findings: BenchFindings) -> Iterator[str]:
    """Yield advice if the retrieved amplitude is dark in the centre, although no obscuration was fitted."""
    instrument = stack.instrument
    rho = instrument.optics.polar()[0][instrument.aperture]
    amplitude = np.abs(refined.field[instrument.aperture]) / instrument.pupil[instrument.aperture]
    centre = amplitude[rho < 1 / 4]
    ring = amplitude[(rho > 1 / 2) & (rho < 3 / 4)]
    if centre.size and ring.size and not findings.obscuration and centre.mean() < _DARK_CENTRE * ring.mean():
        yield (
            "The retrieved pupil is dark in its centre, which suggests an obscuration that was not declared. "
            "Try pupil=obscured with your pupil.obscuration and pupil.spiders, or pupil=file pupil.file=MASK."
        )


def _pupil_shape_advice(findings: BenchFindings) -> Iterator[str]:
    """Yield advice if the fit preferred a clipped pupil to one of the stated shape."""
    if findings.has_clipped_pupil:
        yield (
            "The pupil seems to be clipped, or not of the stated shape, although a steep wavefront at its rim would "
            "look the same. Look at the pupil's amplitude in the report, and declare its true shape with "
            "pupil=file pupil.file=MASK."
        )


def _misstated_optics_advice(stack: CalibratedStack, findings: BenchFindings) -> Iterator[str]:
    """Yield advice if the fitted NA or z step is far from the stated one."""
    na = float(findings.na.value)
    scale = float(findings.z_scale.value)
    if abs(na / stack.instrument.optics.na - 1) > _STATED_TOLERANCE:
        yield (
            f"The fitted NA is {na:.3g}, which is far from the stated one. Check optics.na, optics.wavelength and "
            "optics.pixel_size, and whether the beam fills the pupil."
        )
    if abs(scale - 1) > _STATED_TOLERANCE:
        yield (
            f"The fit puts the planes {scale:.2f} times as far apart as you stated. "
            "Check the distance between the planes, and optics.index."
        )


def _assumed_focus_advice(stack: CalibratedStack, findings: BenchFindings) -> Iterator[str]:
    """Yield advice if the 0 of a z list was taken as the focus, but is so far off that it adds spherical aberration."""
    if stack.assumes_focus and findings.refocus_change > _HARMLESS_MODEL_ERROR:
        yield (
            f"The defocus term (Fringe 4) vanishes at z = {float(findings.focus.value):.3g} µm, and not at the 0 of "
            f"your z list. That offset adds {format_number(findings.refocus_change, 2)} rad RMS of spherical "
            "aberration. Unless you know that z = 0 is exactly in focus, set focus=auto."
        )


def _lost_light_advice(findings: BenchFindings) -> str:
    """Return the advice for a fit that mimics a dark part of the pupil by sending its light past the fitted pixels."""
    return (
        f"The fit sends the light from {format_percent(findings.unseen_share)} of the pupil outside the fitted pixels, "
        "so the phase in that part of the pupil is an artefact. That part is probably dark: declare it with "
        "pupil=obscured, or with pupil=file pupil.file=MASK."
    )


def _general_advice(stack: CalibratedStack, findings: BenchFindings) -> str:
    """Return the advice for a large error when no specific cause was found."""
    if findings.misfit_widening > _DOMINANT_WIDENING:
        return (
            "The images have structure that the model lacks. Possible causes are stray light, motion, or a pupil that "
            "differs from the stated one. Compare the measured images with the model's in the report. Then try "
            "background= or pupil=, or record the stack again."
        )
    instrument = stack.instrument
    if findings.obscuration or instrument.aperture.sum() < _FULL_APERTURE_SHARE * instrument.optics.disc().sum():
        return (
            "Part of the pupil's disc is dark, so the higher Zernike terms are hard to tell apart, although their sum "
            "is better known. Record more light, or fit fewer terms with refinement.terms=16."
        )
    return "That error is mostly due to noise. Record more light, or more planes on both sides of the focus."


def assess_trust(stack: CalibratedStack, refined: RefinementResult, findings: BenchFindings) -> Trust:
    """Return the verdict on a refined fit, with advice unless the verdict is "good"."""
    crowding = stack.bead_choice.doubts if stack.bead_choice else ()
    neighbours = tuple(_neighbour_advice(stack, refined)) or crowding
    error = math.sqrt(np.nansum(refined.zernike_error[ABERRATIONS] ** 2))
    # A neighbour or lost light distorts the whole fit, by far more than the residuals show.
    if neighbours and error > _GOOD_ERROR:
        return Trust("bad", _INVALID_SUMMARY, neighbours)
    if findings.unseen_share > UNSEEN_LIMIT:
        return Trust("bad", _INVALID_SUMMARY, (*neighbours, _lost_light_advice(findings)))

    # A term's error is NaN if refinement.terms left the term out. If it left out every aberration, `error` is 0.
    unfitted = int(np.isnan(refined.zernike_error).sum())
    if unfitted and (findings.misfit_widening > 1 or not error):
        advice = [f"Only {refined.terms} Zernike terms were fitted: try refinement.terms=auto."]
        summary = "The Zernike terms that were not fitted may be large, and may bias the fitted ones."
        return Trust("doubtful", summary, tuple(advice))

    summary = (
        f"The aberrations (Fringe terms 5 to {TERMS - unfitted}) are known to about {format_number(error, 2)} rad RMS."
    )
    advice = [
        *stack.doubts,
        *neighbours,
        *_pupil_shape_advice(findings),
        *_misstated_optics_advice(stack, findings),
        *_assumed_focus_advice(stack, findings),
    ]
    # With a widening w, the noise accounts for the share 1/w² of the variance, and the misfit for the rest.
    model_error = error * math.sqrt(1 - findings.misfit_widening**-2)
    if error > _GOOD_ERROR or model_error > _HARMLESS_MODEL_ERROR:
        causes = [*_obscuration_advice(stack, refined, findings), *advice]
        advice = causes or [_general_advice(stack, findings)]
        if stack.bead_choice and findings.misfit_widening > _DOMINANT_WIDENING and not neighbours:
            advice.append(_TOUCHING_BEADS_ADVICE)
    if not advice:
        return Trust("good", summary)
    return Trust("bad" if error > _BAD_ERROR else "doubtful", summary, tuple(advice))
