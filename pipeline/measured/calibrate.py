"""From frames to a centred stack on a known instrument, with a note of each decision."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from drapsweep.pipeline.config.values import shown
from drapsweep.pipeline.measured.beads import FEWEST_PLANES
from drapsweep.pipeline.measured.cleaning import Cleaned, cleaned
from drapsweep.pipeline.measured.cone import Cone
from drapsweep.pipeline.measured.frames import Frames, Place
from drapsweep.pipeline.measured.request import Request
from drapsweep.pipeline.measured.source import Field, Source, source_in
from drapsweep.pipeline.messages import counted
from drapsweep.pipeline.readers.selection import planes_text
from drapsweep.pipeline.schema.commands import Recording
from drapsweep.pipeline.schema.regions import Box
from drapsweep.pipeline.worker.components import build
from drapsweep.solver.arrays import Array, Mask, RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.model import calibration
from drapsweep.solver.model.diversity import Defocus, Stage
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.model.pupils import Circular

_MAX_STACK_PIXELS = 1 << 26
_PUPIL_RADIUS = 16  # pixels, on the grid that the planes are first looked at on
_LEAST_BLUR = 0.1  # pixels, in the farthest plane
_MOST_BLUR = 1.5  # of a frame's side, as a radius
_HALF_THE_PUPIL = math.sqrt(1 / 2)  # the radius that holds half its light
_TOO_NARROW = 3  # times: light that spreads so much less than it should belies the stated positions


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
    centre: Place  # in the file's pixels
    box: Box  # those that were taken
    numbers: Array  # of the planes in the file
    field: Field | None  # if there were other beads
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


def _planes(recording: Recording, frames: Frames, sharpest: int) -> tuple[Defocus | Stage, str]:
    """The diversity, measured from the focal plane or from a first guess at it."""
    values = frames.positions
    number = frames.numbers[sharpest]
    if frames.focus is not None:
        values = values - frames.focus
        note = f"Focal plane: {shown(recording.focus)}, as given."
    elif not _finds_focus(recording):
        note = f"Focal plane: where the list has 0. The sharpest plane is {number} (set focus=auto to fit it)."
    else:
        note = f"Focal plane: near {number}, the sharpest, counted from 0 (set focus= to fix it)."
        if recording.z_step is None and values[sharpest]:
            unit = " µm" if recording.z else ""
            note += f" So the list is first measured from {values[sharpest]:g}{unit} (set focus=none to keep it)."
        if sharpest in (0, len(values) - 1):
            note += " It ends the stack, so the true focus may lie beyond."
        values = values - values[sharpest]
    positions = tuple(round(value, 12) + 0.0 for value in values.tolist())
    if recording.defocus:
        return Defocus(positions), note
    return Stage(positions), note


@dataclass(frozen=True)
class _Focused:
    """Frames, with the plane and the pixel where their light is sharpest."""

    frames: Frames
    clean: Cleaned
    centre: Place
    planes: Defocus | Stage
    blurs: RealArray  # pixels, in each plane
    note: str


def _focused(request: Request, source: Source, optics: Optics) -> _Focused:
    frames = source.frames
    clean = cleaned(request, frames, optics, source.saturation)
    sharpest = calibration.sharpest_plane(clean.signal)
    centre = source.centre or frames.place_of(calibration.centre_of(clean.signal[sharpest]))
    planes, note = _planes(request.recording, frames, sharpest)
    return _Focused(frames, clean, centre, planes, Instrument.of(optics, Circular(), planes).blur_radii, note)


def _wrong_unit(recording: Recording, what: str) -> InputError:
    key = next(name for name in ("z_step", "z", "defocus") if getattr(recording, name) is not None)
    unit = "Lengths without a unit are in µm: add nm, um or mm"
    if key == "defocus":
        unit = "defocus has no unit: for stage positions use z="
    return InputError(f"{key}={shown(getattr(recording, key))[:80]} would {what}. {unit}, and check the optics.")


def _unlikely_blur(recording: Recording, stack: _Focused) -> InputError:
    """A wrong unit shows as a blur that no frame could hold, or that no pixel could see."""
    side = max(stack.frames.values.shape[1:])
    what = f"blur the farthest plane to a radius of {stack.blurs.max():.3g} pixels, in frames of {side}"
    widen = " (or widen crop=)" if recording.crop else ""
    return _wrong_unit(recording, f"{what}{widen}, which is unlikely")


def _spreads_as_stated(stack: _Focused, cone: Cone) -> bool:
    """Whether the light leaves the centre about as fast as the positions say. With a wrong unit, it does not."""
    (positions,) = dataclasses.astuple(stack.planes)
    telling = stack.blurs <= _MOST_BLUR * min(stack.frames.values.shape[1:])
    half_light = cone.blur(np.array(positions)[telling], _HALF_THE_PUPIL).max(initial=0)
    if half_light < cone.airy:
        return True  # diffraction hides so little
    signal = stack.clean.signal[telling]
    distances = stack.frames.distances(stack.centre)
    whole = signal[:, distances <= stack.blurs[telling].max() + cone.margin].sum(axis=1)
    inner = signal[:, distances <= half_light / _TOO_NARROW].sum(axis=1)
    return bool(inner.min() < whole.max() / _TOO_NARROW)


def _fitting(request: Request, source: Source, cone: Cone) -> _Focused:
    """Where the far planes overflow the frames, those that do not."""
    recording = request.recording
    stack = _focused(request, source, cone.optics)
    sides = stack.frames.values.shape[1:]
    if stack.blurs.max() < _LEAST_BLUR:
        raise _unlikely_blur(recording, stack)
    if stack.blurs.max() <= _MOST_BLUR * max(sides):
        return stack
    fits = stack.blurs <= min(sides) / 2
    if fits.sum() < FEWEST_PLANES or not _spreads_as_stated(stack, cone):
        raise _unlikely_blur(recording, stack)
    frames = stack.frames.keeping(fits)
    word = f"planes={planes_text(frames.numbers)}"
    if recording.planes is not None:
        raise InputError(
            f"In the farthest of planes=, the light has a radius of {stack.blurs.max():.0f} pixels, and overflows "
            f"frames of {sides[0]} × {sides[1]}: give '{word}', which fit."
        )
    frames = frames.noting(
        f"Planes: the {fits.sum()} of {len(fits)} that fit, since in the others the light overflows the frame. "
        f"That is {word}; set planes= to choose."
    )
    return _focused(request, dataclasses.replace(source, frames=frames), cone.optics)


def _check_planes(request: Request, stack: _Focused, valid: Mask) -> None:
    numbers = stack.frames.numbers
    is_blank = np.ptp(stack.clean.signal, axis=(1, 2)) == 0
    if is_blank.any():
        raise InputError(
            f"Plane {numbers[is_blank][0]} of {request.path}, counted from 0, is blank, as a dropped frame is: "
            f"leave it out with 'planes={planes_text(numbers[~is_blank])}'."
        )
    is_usable = valid.any(axis=(1, 2))
    if not is_usable.all():
        raise InputError(
            f"Plane {numbers[~is_usable][0]} of {request.path} has no usable pixel: "
            "leave it out with planes=, or check saturation=."
        )


def _notes(request: Request, stack: _Focused, optics: Optics, how: str) -> list[str]:
    frames = stack.frames
    clean = stack.clean
    planes, height, width = frames.values.shape
    y, x = stack.centre
    where = ""
    if request.recording.crop or frames.box.rows.start or frames.box.columns.start:
        where = f", which is crop={frames.box}"
    notes = [
        *frames.notes,
        f"Read {planes} planes of {height} × {width} pixels{where}; the model's grid is {optics.size} × {optics.size}.",
        f"Centre: y={y}, x={x}, {how}.",
        stack.note,
        f"Left out: {counted(int((clean.hot & ~clean.unknown).sum()), 'hot pixel')}, {clean.saturated.sum():,} "
        f"saturated and {(clean.unknown & ~frames.foreign).sum():,} NaN (see hot_pixels= and saturation=).",
    ]
    if optics.fineness > 1:
        notes.append(
            f"The pixels are wider than wavelength / (2 NA), so the pupil's grid is {optics.fineness} times as fine. "
            "If that is a surprise: optics.pixel_size is the camera's pitch over the magnification."
        )
    return notes


def calibrate(request: Request, frames: Frames) -> Calibrated:
    recording = request.recording
    optics = _optics(request.optics)
    cone = Cone(optics, Defocus if recording.defocus else Stage)
    source = source_in(request, frames, cone)
    stack = _fitting(request, source, cone)
    frames = stack.frames
    clean = stack.clean
    if source.field and not _spreads_as_stated(stack, cone):
        raise _wrong_unit(recording, "spread the bead's light far more than the images show")
    if "size" not in request.optics:
        optics = dataclasses.replace(optics, size=calibration.grid_size(optics, float(stack.blurs.max())))
    request.imaging.check_reach(optics)
    if len(frames.numbers) * optics.finer().size ** 2 > _MAX_STACK_PIXELS:
        raise InputError(
            f"{len(frames.numbers)} planes at optics.size={optics.size} are over the limit of {_MAX_STACK_PIXELS:,} "
            "pixels: keep fewer with planes=, or lower optics.size."
        )
    middle = frames.index_of(stack.centre)
    images = calibration.centred(clean.signal + clean.level, middle, optics.size)
    valid = calibration.centred(~(clean.hot | clean.unknown | clean.saturated), middle, optics.size) == 1
    _check_planes(request, stack, valid)
    level = clean.level if recording.background is None else recording.background
    return Calibrated(
        instrument=Instrument.of(optics, build(request.pupil, request.attachments), stack.planes, request.imaging),
        planes=stack.planes,
        finds_focus=_finds_focus(recording),
        assumes_focus=recording.focus is None and recording.z is not None and not _finds_focus(recording),
        images=np.nan_to_num(images, nan=level),
        valid=valid,
        level=level,
        noise=clean.noise,
        centre=stack.centre,
        box=frames.box,
        numbers=frames.numbers,
        field=source.field,
        notes=_notes(request, stack, optics, source.how),
    )
