"""Calibration of a measured stack: raw frames become centred images with a model of the instrument.

Each decision that is made on the way is recorded in a note for the user.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from drapsweep.pipeline.commands import Box
from drapsweep.pipeline.measured.defocus_cone import DefocusCone
from drapsweep.pipeline.measured.focusing import (
    FocusedStack,
    check_spread,
    focus_stack,
    must_find_focus,
    plane_positions,
)
from drapsweep.pipeline.measured.frames import Frames, PixelCoordinates
from drapsweep.pipeline.measured.request import RetrievalRequest
from drapsweep.pipeline.measured.source import BeadChoice, find_source
from drapsweep.pipeline.messages import format_count
from drapsweep.pipeline.readers.selection import format_planes
from drapsweep.pipeline.study.units import NANOMETRES, RADIANS, conversion_factor
from drapsweep.pipeline.worker.components import build_choice
from drapsweep.solver.arrays import Array, Mask, RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.model import calibration
from drapsweep.solver.model.diversity import Defocus, Stage
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.model.pupils import CUT_AT_DISC_WARNING, AmplitudeMap, solver_grid

_MAX_STACK_PIXELS = 1 << 26
_PROVISIONAL_PUPIL_RADIUS = 16  # the pupil's least radius in pixels, on the grid that is used until the blur is known


@dataclass(frozen=True)
class CalibratedStack:
    """A measured stack that is ready to be fitted: centred on the model's grid, with its bad pixels known."""

    instrument: Instrument
    planes: Defocus | Stage  # the position of each plane along the focus
    finds_focus: bool  # whether position 0 is only the sharpest plane, so that the fit must find the true focus
    assumes_focus: bool  # whether the 0 of a z list is taken as the focus, although the user has not set focus=
    images: RealArray  # [plane, y, x] in counts; bad pixels are filled in, and `dark_level` pads the frames
    valid: Mask  # the pixels that lie inside the frames and are not hot, saturated, missing or another bead's
    dark_level: float  # in counts: the value of background= if it is given, or else the measured level
    noise: float  # the standard deviation of a dark pixel, in counts
    centre: PixelCoordinates  # in the file's pixels
    box: Box  # the rows and columns of the file that were used
    plane_numbers: Array  # each plane's number in the file
    bead_choice: BeadChoice | None  # None, unless the bead was chosen from among several
    notes: list[str]
    doubts: list[str]  # warnings that lower the trust in the result, such as that the pixels are not square

    @property
    def positions(self) -> RealArray:
        return plane_positions(self.planes)

    @property
    def position_key(self) -> str:
        """The name of the diversity's parameter that holds the positions: "z" or "defocus"."""
        return "z" if isinstance(self.planes, Stage) else "defocus"

    @property
    def nanometres_per_radian(self) -> float:
        return conversion_factor(RADIANS, NANOMETRES, self.instrument.optics.wavelength)


def _build_optics(given: dict[str, Any]) -> Optics:
    """Build the optics that the user gave. Without optics.size, use a provisional grid that samples the pupil well."""
    radius = 0.0  # the pupil's radius, as a share of the grid's side
    if given["wavelength"] > 0:
        radius = given["na"] * given["pixel_size"] / given["wavelength"]
    size = calibration.SMALLEST_GRID  # this size remains only for invalid values, which Optics then refuses
    if 0 < radius < math.inf:
        size = calibration.power_of_two_grid(_PROVISIONAL_PUPIL_RADIUS / radius)
    return Optics(**{"size": size} | given)


def _check_planes(request: RetrievalRequest, stack: FocusedStack, valid: Mask) -> None:
    """Raise InputError if a plane is uniform or has no valid pixel."""
    numbers = stack.frames.plane_numbers
    is_blank = np.ptp(stack.cleaned.signal, axis=(1, 2)) == 0
    if is_blank.any():
        raise InputError(
            f"Plane {numbers[is_blank][0]} of {request.path}, counted from 0, is blank. It may be a dropped frame. "
            f"Leave it out with 'planes={format_planes(numbers[~is_blank])}'."
        )
    is_usable = valid.any(axis=(1, 2))
    if not is_usable.all():
        raise InputError(
            f"Plane {numbers[~is_usable][0]} of {request.path} has no usable pixel: "
            "leave it out with planes=, or check saturation=."
        )


def _calibration_notes(request: RetrievalRequest, stack: FocusedStack, optics: Optics, centre_origin: str) -> list[str]:
    """Return the notes that tell the user how the stack was read and prepared."""
    frames = stack.frames
    clean = stack.cleaned
    planes, height, width = frames.values.shape
    y, x = stack.centre
    crop_text = ""
    if request.recording.crop or frames.box.rows.start or frames.box.columns.start:
        crop_text = f" (crop={frames.box})"
    notes = [
        *frames.notes,
        f"The stack has {planes} planes of {height} × {width} pixels{crop_text}. "
        f"The model's grid has {optics.size} × {optics.size} pixels.",
        f"The images are centred on the pixel y={y}, x={x}, {centre_origin}.",
        stack.note,
        f"The fit leaves out {format_count(int((clean.hot & ~clean.unknown).sum()), 'hot pixel')}, "
        f"{format_count(int(clean.saturated.sum()), 'saturated pixel')} and "
        f"{format_count(int((clean.unknown & ~frames.foreign).sum()), 'NaN or missing pixel')} "
        "(see hot_pixels= and saturation=).",
    ]
    pupil = build_choice(request.pupil, request.attachments)
    if isinstance(pupil, AmplitudeMap) and pupil.lacks_outer_edge:
        notes.append(CUT_AT_DISC_WARNING)
    if optics.fineness > 1:
        notes.append(
            "The camera's pixels are wider than wavelength / (2 NA), so the images are undersampled. The model "
            f"therefore uses a grid that is {optics.fineness} times as fine. If you did not expect that, check that "
            "optics.pixel_size is the camera's pixel pitch divided by the magnification."
        )
    return notes


def calibrate(request: RetrievalRequest, frames: Frames) -> CalibratedStack:
    """Choose a bead, find its focus and its bad pixels, and centre its images on the model's grid."""
    recording = request.recording
    optics = _build_optics(request.optics)
    pupil = build_choice(request.pupil, request.attachments)
    if solver_grid(optics, pupil).fills_grid:
        raise InputError(
            f"pupil={request.pupil.name} fills the model's grid, so its size would not follow from optics.na. For a "
            "measured stack, give the aperture as a map with pupil=file pupil.file=MASK."
        )
    cone = DefocusCone(optics, Defocus if recording.defocus else Stage)
    source = find_source(request, frames, cone)
    stack = focus_stack(request, source, cone)
    frames = stack.frames
    clean = stack.cleaned
    # One bead among several has been cropped to suit the stated blur, so `focus_stack` can miss a wrong unit of z.
    if source.bead_choice:
        check_spread(recording, stack, cone)
    if "size" not in request.optics:
        optics = dataclasses.replace(optics, size=calibration.grid_size(optics, float(stack.blur_radii.max())))
    request.imaging.check_reach(optics)
    if len(frames.plane_numbers) * optics.finer().size ** 2 > _MAX_STACK_PIXELS:
        raise InputError(
            f"{len(frames.plane_numbers)} planes at optics.size={optics.size} are over the limit of "
            f"{_MAX_STACK_PIXELS:,} pixels: keep fewer with planes=, or lower optics.size."
        )
    middle = frames.to_array_index(stack.centre)
    images = calibration.crop_around_centre(clean.signal + clean.dark_level, middle, optics.size)
    # The crop returns floats, with NaN beyond the frames' edges, so "== 1" also marks those pixels as invalid.
    valid = calibration.crop_around_centre(~(clean.hot | clean.unknown | clean.saturated), middle, optics.size) == 1
    _check_planes(request, stack, valid)
    level = clean.dark_level if recording.background is None else recording.background
    return CalibratedStack(
        instrument=Instrument.from_components(optics, pupil, stack.planes, request.imaging, edge=request.pupil_edge),
        planes=stack.planes,
        finds_focus=must_find_focus(recording),
        assumes_focus=recording.focus is None and recording.z is not None and not must_find_focus(recording),
        images=np.nan_to_num(images, nan=level),
        valid=valid,
        dark_level=level,
        noise=clean.noise,
        centre=stack.centre,
        box=frames.box,
        plane_numbers=frames.plane_numbers,
        bead_choice=source.bead_choice,
        notes=_calibration_notes(request, stack, optics, source.centre_origin),
        doubts=frames.doubts,
    )
