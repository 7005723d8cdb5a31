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
from drapsweep.solver.model.pupils import Circular

_MAX_STACK_PIXELS = 1 << 26
_PUPIL_RADIUS = 16  # pixels, on the grid that the planes are first looked at on
_SHARED_BY = 5  # pixels at the highest value, which then is the camera's limit


@dataclass(frozen=True)
class Calibrated:
    instrument: Instrument
    planes: Defocus | Stage
    finds_focus: bool  # whether their 0 is only the sharpest plane
    assumes_focus: bool  # whether it is a stage's, which nobody has vouched for
    images: RealArray  # counts, with bad pixels filled in and the dark level beyond the frames' edges
    valid: Mask
    level: float  # the dark level, and
    noise: float  # its standard deviation, in counts
    centre: tuple[int, int]
    notes: list[str]

    @property
    def positions(self) -> RealArray:
        (positions,) = dataclasses.astuple(self.planes)
        return np.array(positions)


def _optics(given: dict[str, Any]) -> Optics:
    """On the smallest grid that samples the pupil well, unless a size was given."""
    radius = 0.0  # of the pupil, as a share of the grid
    if given["wavelength"] > 0:
        radius = given["na"] * given["pixel_size"] / given["wavelength"]
    size = calibration.SMALLEST_GRID  # for optics that are about to be refused
    if 0 < radius < math.inf:
        size = calibration.power_of_two_grid(_PUPIL_RADIUS / radius)
    return Optics(**{"size": size} | given)


def _finds_focus(recording: Recording) -> bool:
    """A list of defocus, or of z with its 0 among the planes, is taken at its word."""
    if recording.focus is not None:
        return recording.focus == "auto"
    return not (recording.defocus or (recording.z and min(recording.z) < 0 < max(recording.z)))


def _planes(recording: Recording, count: int, sharpest: int) -> tuple[Defocus | Stage, str]:
    """The diversity, measured from the focal plane or from a first guess at it."""
    listed = recording.z or recording.defocus
    values = np.array(listed) if listed else np.arange(count) * (recording.z_step or 0)
    if isinstance(recording.focus, int | float):
        values = values - np.interp(recording.focus, np.arange(count), values)
        note = f"Focal plane: {shown(recording.focus)}, as given."
    elif not _finds_focus(recording):
        note = f"Focal plane: where the list has 0. The sharpest plane is {sharpest} (set focus=auto to fit it)."
    else:
        note = f"Focal plane: near {sharpest}, the sharpest, counted from 0 (set focus= to fix it)."
        if listed and values[sharpest]:
            unit = " µm" if recording.z else ""
            note += f" So the list is first measured from {values[sharpest]:g}{unit} (set focus=none to keep it)."
        if sharpest in (0, count - 1):
            note += " It ends the stack, so the true focus may lie beyond."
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
    blur = float(Instrument.of(optics, Circular(), planes).blur_radii.max())
    _check_blur(recording, blur, max(frames.shape[1:]))
    if "size" not in request.optics:
        optics = dataclasses.replace(optics, size=calibration.grid_size(optics, blur))
    request.imaging.check_reach(optics)
    if len(frames) * optics.finer().size ** 2 > _MAX_STACK_PIXELS:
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
    if optics.fineness > 1:
        notes.append(
            f"The pixels are wider than wavelength / (2 NA), so the pupil's grid is {optics.fineness} times as fine. "
            "If that is a surprise: optics.pixel_size is the camera's pitch over the magnification."
        )
    instrument = Instrument.of(optics, build(request.pupil, request.attachments), planes, request.imaging)
    if recording.background is not None:
        level = recording.background
    return Calibrated(
        instrument=instrument,
        planes=planes,
        finds_focus=_finds_focus(recording),
        assumes_focus=recording.focus is None and recording.z is not None and not _finds_focus(recording),
        images=np.nan_to_num(images, nan=level),
        valid=valid,
        level=level,
        noise=noise,
        centre=(y, x),
        notes=notes,
    )
