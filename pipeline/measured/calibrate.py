"""From frames to a centred stack on a known instrument, with a note of each decision."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from drapsweep.pipeline.commands import Box
from drapsweep.pipeline.measured.cone import Cone
from drapsweep.pipeline.measured.focusing import Focused, check_spread, finds_focus, focused, positions_of
from drapsweep.pipeline.measured.frames import Frames, Place
from drapsweep.pipeline.measured.request import Request
from drapsweep.pipeline.measured.source import Field, source_in
from drapsweep.pipeline.messages import counted
from drapsweep.pipeline.readers.selection import planes_text
from drapsweep.pipeline.worker.components import build
from drapsweep.solver.arrays import Array, Mask, RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.model import calibration
from drapsweep.solver.model.diversity import Defocus, Stage
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.model.pupils import CUT_AT_THE_DISC, AmplitudeMap

_MAX_STACK_PIXELS = 1 << 26
_PUPIL_RADIUS = 16  # pixels, on the grid that the planes are first looked at on


@dataclass(frozen=True)
class Calibrated:
    instrument: Instrument
    planes: Defocus | Stage
    finds_focus: bool  # whether their 0 is only the sharpest plane
    assumes_focus: bool  # whether it is a stage's, which nobody has vouched for
    images: RealArray  # counts, with bad pixels filled in and the dark level beyond the frames' edges
    valid: Mask
    level: float  # the dark level, in counts
    noise: float  # its standard deviation
    centre: Place  # in the file's pixels
    box: Box  # those that were taken
    numbers: Array  # of the planes in the file
    field: Field | None  # if there were other beads
    notes: list[str]
    doubts: list[str]  # sentences on what the file states that the model cannot follow

    @property
    def positions(self) -> RealArray:
        return positions_of(self.planes)

    @property
    def position_key(self) -> str:
        """What a diversity set calls them."""
        return "z" if isinstance(self.planes, Stage) else "defocus"

    @property
    def nanometres_a_radian(self) -> float:
        return 1000 * self.instrument.optics.wavelength / (2 * np.pi)


def _optics(given: dict[str, Any]) -> Optics:
    """On the smallest grid that samples the pupil well, unless a size was given."""
    radius = 0.0  # of the pupil, as a share of the grid
    if given["wavelength"] > 0:
        radius = given["na"] * given["pixel_size"] / given["wavelength"]
    size = calibration.SMALLEST_GRID  # for optics that are about to be refused
    if 0 < radius < math.inf:
        size = calibration.power_of_two_grid(_PUPIL_RADIUS / radius)
    return Optics(**{"size": size} | given)


def _check_planes(request: Request, stack: Focused, valid: Mask) -> None:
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


def _notes(request: Request, stack: Focused, optics: Optics, how: str) -> list[str]:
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
        f"saturated and {(clean.unknown & ~frames.foreign).sum():,} NaN or missing (see hot_pixels= and saturation=).",
    ]
    pupil = build(request.pupil, request.attachments)
    if isinstance(pupil, AmplitudeMap) and pupil.lacks_outer_edge:
        notes.append(CUT_AT_THE_DISC)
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
    stack = focused(request, source, cone)
    frames = stack.frames
    clean = stack.clean
    if source.field:
        check_spread(recording, stack, cone)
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
        finds_focus=finds_focus(recording),
        assumes_focus=recording.focus is None and recording.z is not None and not finds_focus(recording),
        images=np.nan_to_num(images, nan=level),
        valid=valid,
        level=level,
        noise=clean.noise,
        centre=stack.centre,
        box=frames.box,
        numbers=frames.numbers,
        field=source.field,
        notes=_notes(request, stack, optics, source.how),
        doubts=frames.doubts,
    )
