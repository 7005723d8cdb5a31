"""Subtraction of the background from frames, and detection of their hot, saturated and missing pixels."""

import math
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.measured.frames import Frames
from drapsweep.pipeline.measured.request import RetrievalRequest
from drapsweep.solver.arrays import Mask, RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.model import calibration
from drapsweep.solver.model.optics import Optics

_FEWEST_SATURATED_PIXELS = 5
_FULL_SCALES = [2**bits - 1 for bits in (8, 10, 12, 14, 16)]


@dataclass(frozen=True)
class CleanedFrames:
    """Frames without their background, with masks of their bad pixels. Every array is [plane, y, x]."""

    signal: RealArray  # counts above the dark level, with hot and unknown pixels filled in from their neighbours
    dark_level: float  # in counts
    noise: float  # the standard deviation of a dark pixel, in counts
    unknown: Mask  # the pixels that are not finite, or that only another bead lights
    hot: Mask
    saturated: Mask


def estimate_saturation(counts: RealArray) -> float:
    """Estimate the count at which the camera saturates. Return infinity if no pixel seems to be saturated.

    The highest count is taken as saturated if several pixels share it, or if it is the full scale of a usual bit depth,
    such as 4095.
    """
    top = float(np.max(counts, where=np.isfinite(counts), initial=-np.inf))
    if np.count_nonzero(counts == top) >= _FEWEST_SATURATED_PIXELS or top in _FULL_SCALES:
        return top
    return math.inf


def clean_frames(request: RetrievalRequest, frames: Frames, optics: Optics, saturation: float | None) -> CleanedFrames:
    """Subtract the dark level from the frames, and find their bad pixels.

    If `saturation` is None, it is estimated from the counts. Raise InputError if the frames hold no light.
    """
    counts = np.array(frames.values, float)
    unknown = ~np.isfinite(counts) | frames.foreign
    counts[unknown] = np.nan
    if unknown.all():
        raise InputError(
            f"{request.path} is blank: no pixel has a finite value. Give a stack with a point source in it."
        )
    level, noise = calibration.dark_level(counts)
    signal = calibration.fill_invalid_pixels(counts, ~unknown) - level
    hot = np.zeros(counts.shape, bool)
    if request.recording.hot_pixels:
        hot = calibration.find_hot_pixels(signal, noise, optics)
    signal = calibration.fill_invalid_pixels(signal, ~(hot | unknown))
    if not calibration.holds_light(signal, noise):
        fix = "Check crop= and centre=" if request.recording.crop else "Give a stack with a point source in it"
        raise InputError(
            f"{request.path} is blank: nothing stands out from its background of {level:.4g} counts. {fix}."
        )
    counts[hot] = np.nan
    if saturation is None:
        saturation = estimate_saturation(counts)
    return CleanedFrames(signal, level, noise, unknown, hot, counts >= saturation)
