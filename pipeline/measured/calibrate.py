"""From frames to a centred stack on a known instrument, with a note of each decision."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from drapsweep.pipeline.config.values import shown
from drapsweep.pipeline.measured.request import Request
from drapsweep.pipeline.messages import counted
from drapsweep.pipeline.schema.commands import Recording
from drapsweep.pipeline.worker.components import build
from drapsweep.solver.arrays import Mask, RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.model import calibration
from drapsweep.solver.model.diversity import Defocus, Stage
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.model.optics import Optics

_HIGH_NA = 0.6  # over the index
_MAX_STACK_PIXELS = 1 << 26
_PUPIL_RADIUS = 16  # pixels, on the grid that the planes are first looked at on
_SHARED_BY = 5  # pixels at the highest value, which then is the camera's limit


@dataclass(frozen=True)
class Calibrated:
    instrument: Instrument
    planes: Defocus | Stage
    images: RealArray  # counts, with bad pixels filled in and the dark level beyond the frames' edges
    valid: Mask
    level: float  # the dark level, and
    noise: float  # its standard deviation, in counts
    centre: tuple[int, int]
    notes: list[str]


def _optics(given: dict[str, Any]) -> Optics:
    """On the smallest grid that samples the pupil well, unless a size was given."""
    radius = 0.0  # of the pupil, as a share of the grid
    if given["wavelength"] > 0:
        radius = given["na"] * given["pixel_size"] / given["wavelength"]
    size = calibration.SMALLEST_GRID  # for optics that are about to be refused
    if 0 < radius < math.inf:
        size = calibration.power_of_two_grid(_PUPIL_RADIUS / radius)
    try:
        return Optics(**{"size": size} | given)
    except InputError as error:
        hint = " optics.pixel_size is the camera's pitch over the magnification." if radius >= 0.5 else ""
        raise InputError(f"{error}{hint}") from None


def _planes(recording: Recording, count: int, sharpest: int) -> tuple[Defocus | Stage, str]:
    """The diversity, measured from the focal plane. A list that has its 0 among the planes is taken at its word."""
    listed = recording.z or recording.defocus
    values = np.array(listed) if listed else np.arange(count) * (recording.z_step or 0)
    if isinstance(recording.focus, int | float):
        values = values - np.interp(recording.focus, np.arange(count), values)
        note = f"Focal plane: {shown(recording.focus)}, as given."
    elif recording.focus == "none" or recording.defocus or (listed and values.min() < 0 < values.max()):
        note = (
            f"Focal plane: where the list has 0. The sharpest plane is {sharpest} (set focus= to measure from a plane)."
        )
    else:
        note = f"Focal plane: {sharpest}, the sharpest, counted from 0 (set focus= to change it)."
        if listed and values[sharpest]:
            note += f" So z is now measured from {values[sharpest]:g} µm (set focus=none to keep the list as it is)."
        if sharpest in (0, count - 1):
            note += " It ends the stack, so the true focus may lie beyond; the defocus term takes up the rest."
        values = values - values[sharpest]
    positions = tuple(round(value, 12) + 0.0 for value in values.tolist())
    if recording.defocus:
        return Defocus(positions), note
    return Stage(positions), note


def _check_blur(recording: Recording, blur: float, side: int) -> None:
    """A wrong unit shows as a blur that no frame could hold, or that no pixel could see."""
    key = next(name for name in ("z_step", "z", "defocus") if getattr(recording, name) is not None)
    if not 0.1 <= blur <= 1.5 * side:
        unit = "Lengths without a unit are in µm: add nm, um or mm"
        if key == "defocus":
            unit = "defocus has no unit: for stage positions use z="
        raise InputError(
            f"{key}={shown(getattr(recording, key))[:80]} would blur the farthest plane to a radius of {blur:.3g} "
            "pixels, "
            f"in frames of {side}, which is unlikely. {unit}, and check the optics."
        )


def _saturated(frames: RealArray, given: float | None) -> Mask:
    """Unless it is given, the limit is a highest value that several pixels share, or that ends a number of bits."""
    if given is not None:
        return np.asarray(frames >= given)
    top = np.max(frames, where=np.isfinite(frames), initial=-np.inf)
    if np.count_nonzero(frames == top) >= _SHARED_BY or top in [2**bits - 1 for bits in (8, 10, 12, 14, 16)]:
        return np.asarray(frames >= top)
    return np.zeros(frames.shape, bool)


def calibrate(request: Request, recorded: RealArray) -> Calibrated:
    recording = request.recording
    optics = _optics(request.optics)
    frames = np.array(recorded, float)
    unknown = ~np.isfinite(frames)
    frames[unknown] = np.nan
    if unknown.all():
        raise InputError(
            f"{request.path} is blank: no pixel has a finite value. Give a stack with a point source in it."
        )
    level, noise = calibration.dark_level(frames)
    signal = calibration.filled(frames, ~unknown) - level
    hot = calibration.hot_pixels(signal, noise, optics) if recording.hot_pixels else np.zeros(frames.shape, bool)
    signal = calibration.filled(signal, ~(hot | unknown))
    if not calibration.holds_light(signal, noise):
        raise InputError(
            f"{request.path} is blank: nothing stands out from its background of {level:.4g} counts. "
            "Give a stack with a point source in it."
        )
    if (constant := np.flatnonzero(np.ptp(signal, axis=(1, 2)) == 0)).size:
        raise InputError(
            f"Plane {constant[0]} of {request.path}, counted from 0, is blank, as a dropped frame is: "
            "remove it, and list the others' positions with z=[...]."
        )
    saturated = _saturated(np.where(hot, np.nan, frames), recording.saturation)
    sharpest = calibration.sharpest_plane(signal)
    planes, focus_note = _planes(recording, len(frames), sharpest)
    _check_blur(recording, float(calibration.blur_radii(optics, planes(optics)).max()), max(frames.shape[1:]))
    if "size" not in request.optics:
        optics = dataclasses.replace(optics, size=calibration.grid_size(optics, planes(optics)))
    if len(frames) * optics.size**2 > _MAX_STACK_PIXELS:
        raise InputError(
            f"{len(frames)} planes at optics.size={optics.size} are over the limit of {_MAX_STACK_PIXELS:,} pixels: "
            "keep fewer planes, or lower optics.size."
        )
    y, x = recording.centre or calibration.centre_of(signal[sharpest])
    images = calibration.centred(signal + level, (y, x), optics.size)
    valid = calibration.centred(~(hot | unknown | saturated), (y, x), optics.size) == 1
    if not valid.any(axis=(1, 2)).all():
        raise InputError(
            f"Plane {np.argmin(valid.any(axis=(1, 2)))} of {request.path} has no usable pixel: "
            "leave it out, or check saturation=."
        )
    how = "as given" if recording.centre else "the core of the sharpest plane (set centre=[y,x] to change it)"
    notes = [
        f"Read {len(frames)} planes of {frames.shape[1]} × {frames.shape[2]} pixels; "
        f"the model's grid is {optics.size} × {optics.size}.",
        f"Centre: y={y}, x={x}, {how}.",
        focus_note,
        f"Left out: {counted(int((hot & ~unknown).sum()), 'hot pixel')}, {saturated.sum():,} saturated and "
        f"{unknown.sum():,} NaN (see hot_pixels= and saturation=).",
    ]
    if optics.na > _HIGH_NA * optics.index:
        notes.append(
            f"At NA / index = {optics.na / optics.index:.2f} polarisation matters, and this scalar model leaves it out."
        )
    instrument = Instrument(optics, build(request.pupil, request.attachments)(optics), planes(optics))
    if recording.background is not None:
        level = recording.background
    return Calibrated(instrument, planes, np.nan_to_num(images, nan=level), valid, level, noise, (y, x), notes)
