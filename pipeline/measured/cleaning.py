"""Frames without their background, and with their bad pixels known."""

import math
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.measured.frames import Frames
from drapsweep.pipeline.measured.request import Request
from drapsweep.solver.arrays import Mask, RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.model import calibration
from drapsweep.solver.model.optics import Optics

_SHARED_BY = 5  # pixels at the highest value, which then is the camera's limit
_FULL_SCALES = [2**bits - 1 for bits in (8, 10, 12, 14, 16)]


@dataclass(frozen=True)
class Cleaned:
    signal: RealArray  # counts above the level, with bad pixels filled in
    level: float
    noise: float
    unknown: Mask  # NaN, or another bead's
    hot: Mask
    saturated: Mask


def saturation_of(counts: RealArray) -> float:
    """A highest value that several pixels share, or that ends a number of bits; or else infinity."""
    top = float(np.max(counts, where=np.isfinite(counts), initial=-np.inf))
    if np.count_nonzero(counts == top) >= _SHARED_BY or top in _FULL_SCALES:
        return top
    return math.inf


def cleaned(request: Request, frames: Frames, optics: Optics, saturation: float | None) -> Cleaned:
    counts = np.array(frames.values, float)
    unknown = ~np.isfinite(counts) | frames.foreign
    counts[unknown] = np.nan
    if unknown.all():
        raise InputError(
            f"{request.path} is blank: no pixel has a finite value. Give a stack with a point source in it."
        )
    level, noise = calibration.dark_level(counts)
    signal = calibration.filled(counts, ~unknown) - level
    hot = np.zeros(counts.shape, bool)
    if request.recording.hot_pixels:
        hot = calibration.hot_pixels(signal, noise, optics)
    signal = calibration.filled(signal, ~(hot | unknown))
    if not calibration.holds_light(signal, noise):
        fix = "Check crop= and centre=" if request.recording.crop else "Give a stack with a point source in it"
        raise InputError(
            f"{request.path} is blank: nothing stands out from its background of {level:.4g} counts. {fix}."
        )
    counts[hot] = np.nan
    if saturation is None:
        saturation = saturation_of(counts)
    return Cleaned(signal, level, noise, unknown, hot, counts >= saturation)
