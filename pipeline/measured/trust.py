"""Whether a retrieved wavefront can be trusted; and if not, the likely cause and what to try.

The verdict follows the standard errors, which a misfit has widened by as much as it could have moved the answer. So a
bright stack with a plain but harmless misfit is good, and a dim one that fits perfectly may not be.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage

from drapsweep.pipeline.digits import percent, plain
from drapsweep.pipeline.measured.calibrate import Calibrated
from drapsweep.solver.likelihood.bench.findings import ABERRATIONS, Findings
from drapsweep.solver.likelihood.bench.model import UNSEEN_LIMIT
from drapsweep.solver.likelihood.refined import Refined
from drapsweep.solver.model.zernike import TERMS

Level = Literal["good", "doubtful", "bad"]

# In radians RMS over the aberrations. An error of 0.1 costs 1% of the Strehl ratio, and 0.25 costs 6%.
_GOOD = 0.1
_BAD = 0.25
_HARMLESS = 0.025  # the part of it that is the model's. That is only an estimate, and may be low by half
_MOSTLY_THE_MODEL = math.sqrt(2)  # a widening
_FULL = 0.99  # of the disc
_NEAR = 0.15  # of the NA and the z step: three times what their prior expects
_FAINTEST_NEIGHBOUR = 0.02  # of the source's peak
_FOREIGN_LIGHT = 0.05  # of the source's, among the pixels that some plane was fitted on
_STANDS_OUT = 6.0  # standard deviations
_DARK_CENTRE = 0.7  # the amplitude within a quarter of the radius, over that from a half to three quarters
_VOID = "The aberrations may be invented, and their standard errors do not hold."
# It only follows other causes: a large misfit is no sign of this one in particular.
_TOUCHING = "Another possible cause is that the bead is two that touch: to find out, take another with centre=."


@dataclass(frozen=True)
class Trust:
    level: Level
    summary: str
    advice: tuple[str, ...] = ()  # each a likely cause, with what to try

    def __str__(self) -> str:
        return " ".join([f"Trust: {self.level}. {self.summary}", *self.advice])


UNCHECKED = Trust(
    "doubtful",
    "Nothing has checked this estimate, and it has no standard errors.",
    ("The projections take the instrument as stated and the images as ideal: try refine=true.",),
)


def _neighbour(stack: Calibrated, refined: Refined) -> Iterator[str]:
    """A spot beside the focused source that the model lacks, and whose light runs into the source's."""
    optics = stack.instrument.camera_optics
    resolution = optics.size / optics.radius  # wavelength / NA, in pixels
    model = refined.model_images - refined.background[:, None, None]
    plane = int(np.argmax((model**2).sum(axis=(1, 2))))
    left = np.where(stack.valid[plane], stack.images[plane] - refined.model_images[plane], 0)
    left, source = (ndimage.gaussian_filter(image, resolution / 4) for image in (left, model[plane]))
    beside = np.where(left > source, left, 0)
    y, x = np.unravel_index(np.argmax(beside), beside.shape)
    share = beside[y, x] / source.max()
    if share < _FAINTEST_NEIGHBOUR or beside[y, x] < _STANDS_OUT * stack.noise / max(resolution, 1):
        return
    offset = np.array([y, x]) - optics.size // 2
    own = model * refined.fitted
    foreign = share * ndimage.shift(model, (0, *offset), order=0) * refined.fitted
    if np.max(foreign.sum(axis=(1, 2)) / own.sum(axis=(1, 2))) > _FOREIGN_LIGHT:
        y, x = offset + stack.centre
        yield f"There seems to be a second source at y={y}, x={x}: take a bead that is alone in every plane."


def _obscuration(stack: Calibrated, refined: Refined, findings: Findings) -> Iterator[str]:
    instrument = stack.instrument
    rho = instrument.optics.polar()[0][instrument.aperture]
    amplitude = np.abs(refined.field[instrument.aperture]) / instrument.pupil[instrument.aperture]
    centre = amplitude[rho < 1 / 4]
    ring = amplitude[(rho > 1 / 2) & (rho < 3 / 4)]
    if centre.size and ring.size and not findings.obscuration and centre.mean() < _DARK_CENTRE * ring.mean():
        yield (
            "The pupil comes out dark in its centre, as with an obscuration that was not declared: "
            "try pupil=obscured with your pupil.obscuration and pupil.spiders, or pupil=file pupil.file=MASK."
        )


def _shape(findings: Findings) -> Iterator[str]:
    if findings.is_shaded:
        yield (
            "The pupil seems to be clipped, or not of the stated shape, though a steep rim would look the same: see "
            "its amplitude in the report, and declare it with pupil=file pupil.file=MASK."
        )


def _misstated(stack: Calibrated, findings: Findings) -> Iterator[str]:
    na = float(findings.na.value)
    scale = float(findings.z_scale.value)
    if abs(na / stack.instrument.optics.na - 1) > _NEAR:
        yield (
            f"The images want an NA of {na:.3g}, far from the stated one: check optics.na, optics.wavelength and "
            "optics.pixel_size, and whether the beam fills the pupil."
        )
    if abs(scale - 1) > _NEAR:
        yield f"The images want planes {scale:.2f} times as far apart as stated: check their step, and optics.index."


def _assumed_focus(stack: Calibrated, findings: Findings) -> Iterator[str]:
    if stack.assumes_focus and findings.refocusing > _HARMLESS:
        yield (
            f"Fringe 4 vanishes at z = {float(findings.focus.value):.3g} µm and not at the list's 0, which adds "
            f"{plain(findings.refocusing, 2)} rad of spherical aberration: unless that 0 is exact, set focus=auto."
        )


def _thrown_away(findings: Findings) -> str:
    return (
        f"The fit sends the light of {percent(findings.unseen)} of the pupil past the fitted pixels, so its phase "
        "there is invented. That part is probably dark: declare it with pupil=obscured, or with "
        "pupil=file pupil.file=MASK."
    )


def _left_over(stack: Calibrated, findings: Findings) -> str:
    if findings.by_misfit > _MOSTLY_THE_MODEL:
        return (
            "The images have structure that the model lacks, such as stray light, motion or another pupil: "
            "compare the measured and the model's planes, and try background=, pupil= or a fresh stack."
        )
    instrument = stack.instrument
    if findings.obscuration or instrument.aperture.sum() < _FULL * instrument.optics.disc().sum():
        return (
            "Part of the disc is dark, so the higher terms are hard to tell apart, though their sum is "
            "better known: record more light, or fit fewer terms with refinement.terms=16."
        )
    return "Noise sets that error: record more light, or more planes on both sides of the focus."


def trust_in(stack: Calibrated, refined: Refined, findings: Findings) -> Trust:
    crowding = stack.field.doubts if stack.field else ()
    neighbours = tuple(_neighbour(stack, refined)) or crowding
    error = math.sqrt(np.nansum(refined.zernike_error[ABERRATIONS] ** 2))
    # These two bend the whole fit, far beyond what it leaves in the images.
    if neighbours and error > _GOOD:
        return Trust("bad", _VOID, neighbours)
    if findings.unseen > UNSEEN_LIMIT:
        return Trust("bad", _VOID, (*neighbours, _thrown_away(findings)))

    unfitted = int(np.isnan(refined.zernike_error).sum())
    if unfitted and (findings.by_misfit > 1 or not error):
        advice = [f"Only {refined.terms} terms were fitted: try refinement.terms=auto."]
        return Trust("doubtful", "The terms that were left out may be large, and bend the others.", tuple(advice))

    summary = f"The aberrations (terms 5 to {TERMS - unfitted}) are known to about {plain(error, 2)} rad RMS."
    advice = [
        *stack.doubts,
        *neighbours,
        *_shape(findings),
        *_misstated(stack, findings),
        *_assumed_focus(stack, findings),
    ]
    of_model = error * math.sqrt(1 - findings.by_misfit**-2)
    if error > _GOOD or of_model > _HARMLESS:
        causes = [*_obscuration(stack, refined, findings), *advice]
        advice = causes or [_left_over(stack, findings)]
        if stack.field and findings.by_misfit > _MOSTLY_THE_MODEL and not neighbours:
            advice.append(_TOUCHING)
    if not advice:
        return Trust("good", summary)
    return Trust("bad" if error > _BAD else "doubtful", summary, tuple(advice))
