"""The search for a stack's sharpest plane, and checks that the stated positions agree with the blur in the images.

The *stated positions* are those that the user gave with z_step=, z= or defocus=. The checks mainly catch a wrong unit,
such as z_step=300 where 300nm was meant.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.commands import Recording
from drapsweep.pipeline.measured.beads import FEWEST_PLANES
from drapsweep.pipeline.measured.cleaning import CleanedFrames, clean_frames
from drapsweep.pipeline.measured.defocus_cone import DefocusCone
from drapsweep.pipeline.measured.frames import Frames, PixelCoordinates
from drapsweep.pipeline.measured.request import RetrievalRequest
from drapsweep.pipeline.measured.source import PointSource
from drapsweep.pipeline.readers.selection import format_planes
from drapsweep.pipeline.study.values import format_value
from drapsweep.solver.arrays import RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.model import calibration
from drapsweep.solver.model.diversity import Defocus, Stage
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.model.pupils import Circular

_LEAST_BLUR = 0.1  # the farthest plane must have a blur radius of at least this many pixels
_MOST_BLUR = 1.5  # a blur radius of over this many times a frame's side overflows the frame
_HALF_LIGHT_RADIUS = math.sqrt(1 / 2)  # the pupil radius that encloses half of the light, if the pupil is uniform
_SPREAD_TOLERANCE = 3  # the stated positions are refused if the light spreads this many times less than they predict
_MOST_QUOTED = 80  # the most characters of a list of positions that a message quotes


def plane_positions(planes: Defocus | Stage) -> RealArray:
    return np.array(planes.z if isinstance(planes, Stage) else planes.defocus)


def must_find_focus(recording: Recording) -> bool:
    """Return whether the position of the focus must be fitted.

    Unless focus= says otherwise, 0 is taken to be the focus in a `defocus` list, and in a `z` list that has values on
    both sides of 0.
    """
    if recording.focus is not None:
        return recording.focus == "auto"
    return not (recording.defocus or (recording.z and min(recording.z) < 0 < max(recording.z)))


def _build_diversity(recording: Recording, frames: Frames, sharpest: int) -> tuple[Defocus | Stage, str]:
    """Return the planes' distances from the focus as a diversity, and a note that says where the focus was taken to be.

    If the focus is not known, the plane with the index `sharpest` stands in for it.
    """
    values = frames.positions
    number = frames.plane_numbers[sharpest]
    if frames.focus is not None:
        values = values - frames.focus
        note = f"The focus is at plane {format_value(recording.focus)}, as given."
    elif not must_find_focus(recording):
        note = (
            "The focus is taken to be at the stated position 0 (set focus=auto to fit it). "
            f"The sharpest image is plane {number}, counted from 0."
        )
    else:
        note = (
            f"The sharpest image is plane {number}, counted from 0, so the focus is taken to be near it "
            "(set focus= if you know the focal plane)."
        )
        if recording.z_step is None and values[sharpest]:
            unit = " µm" if recording.z else ""
            note += (
                f" To start with, the listed positions are therefore measured from {values[sharpest]:g}{unit} "
                "(set focus=none to use them as they are)."
            )
        if sharpest in (0, len(values) - 1):
            note += " That plane is at an end of the stack, so the true focus may lie outside the stack."
        values = values - values[sharpest]
    positions = tuple(round(value, 12) + 0.0 for value in values.tolist())  # adding 0.0 turns −0 into 0
    if recording.defocus:
        return Defocus(positions), note
    return Stage(positions), note


@dataclass(frozen=True)
class FocusedStack:
    """Cleaned frames, with the source's centre and each plane's distance from the focus."""

    frames: Frames
    cleaned: CleanedFrames
    centre: PixelCoordinates  # y and x, in the file's pixels
    planes: Defocus | Stage
    blur_radii: RealArray  # the radius of the geometric blur in each plane, in pixels
    note: str  # tells the user where the focus was taken to be


def _locate_focus(request: RetrievalRequest, source: PointSource, optics: Optics) -> FocusedStack:
    """Clean the frames, and use their sharpest plane to find the centre and the focus unless those are known."""
    frames = source.frames
    clean = clean_frames(request, frames, optics, source.saturation)
    sharpest = calibration.sharpest_plane(clean.signal)
    centre = source.centre or frames.to_file_coordinates(calibration.find_centre(clean.signal[sharpest]))
    planes, note = _build_diversity(request.recording, frames, sharpest)
    return FocusedStack(
        frames, clean, centre, planes, Instrument.from_components(optics, Circular(), planes).blur_radii, note
    )


def _wrong_unit_error(recording: Recording, effect: str) -> InputError:
    """Return the error that suggests a wrong unit. `effect` completes the sentence "z_step=300 would ..."."""
    key = next(name for name in ("z_step", "z", "defocus") if getattr(recording, name) is not None)
    unit_advice = "A length without a unit is taken to be in µm, so add nm, um or mm to state the unit"
    if key == "defocus":
        unit_advice = "The values of defocus have no unit, so give stage positions as z= instead"
    given = format_value(getattr(recording, key))[:_MOST_QUOTED]
    return InputError(f"{key}={given} would {effect}. {unit_advice}. Check the values of the optics too.")


def _unlikely_blur_error(recording: Recording, stack: FocusedStack) -> InputError:
    """Return the error for a blur that is too large for the frames, or too small for a pixel to show."""
    side = max(stack.frames.values.shape[1:])
    effect = f"blur the farthest plane to a radius of {stack.blur_radii.max():.3g} pixels"
    widen = " (if the crop is too tight, widen crop=)" if recording.crop else ""
    return _wrong_unit_error(recording, f"{effect}, which is unlikely in frames that are {side} pixels across{widen}")


def _spreads_as_stated(stack: FocusedStack, cone: DefocusCone) -> bool:
    """Return whether the light spreads out of focus roughly as far as the stated positions predict, or farther.

    In the farthest plane that the frames can show, half the light should lie within the radius `half_light`. The test
    fails if, in every plane, a third of the light stays within a third of that radius.
    """
    checkable = stack.blur_radii <= _MOST_BLUR * min(stack.frames.values.shape[1:])
    half_light = cone.blur_radii(plane_positions(stack.planes)[checkable], _HALF_LIGHT_RADIUS).max(initial=0)
    if half_light < cone.airy_radius:
        return True  # so small a blur is hidden by diffraction, and cannot be checked
    signal = stack.cleaned.signal[checkable]
    distances = stack.frames.distances_from(stack.centre)
    whole = signal[:, distances <= stack.blur_radii[checkable].max() + cone.margin].sum(axis=1)
    inner = signal[:, distances <= half_light / _SPREAD_TOLERANCE].sum(axis=1)
    return bool(inner.min() < whole.max() / _SPREAD_TOLERANCE)


def check_spread(recording: Recording, stack: FocusedStack, cone: DefocusCone) -> None:
    """Raise InputError if the light spreads far less than the stated positions predict."""
    if not _spreads_as_stated(stack, cone):
        raise _wrong_unit_error(recording, "spread the bead's light far more than the images show")


def focus_stack(request: RetrievalRequest, source: PointSource, cone: DefocusCone) -> FocusedStack:
    """Clean the frames and find their focus. Leave out the far planes if their light overflows the frames.

    Raise InputError if the blur suggests a wrong unit, or if the planes that overflow were chosen with planes=.
    """
    recording = request.recording
    stack = _locate_focus(request, source, cone.optics)
    sides = stack.frames.values.shape[1:]
    if stack.blur_radii.max() < _LEAST_BLUR:
        raise _unlikely_blur_error(recording, stack)
    if stack.blur_radii.max() <= _MOST_BLUR * max(sides):
        return stack
    fits = stack.blur_radii <= min(sides) / 2
    if fits.sum() < FEWEST_PLANES or not _spreads_as_stated(stack, cone):
        raise _unlikely_blur_error(recording, stack)
    frames = stack.frames.select_planes(fits)
    argument = f"planes={format_planes(frames.plane_numbers)}"
    if recording.planes is not None:
        raise InputError(
            f"In the farthest plane that planes= selects, the blur has a radius of {stack.blur_radii.max():.0f} "
            f"pixels. That overflows the frames of {sides[0]} × {sides[1]} pixels: give '{argument}' to use only the "
            "planes that fit."
        )
    frames = frames.with_note(
        f"Only {fits.sum()} of the {len(fits)} planes are used ({argument}), because the light overflows the frame in "
        "the others. Set planes= to choose the planes yourself."
    )
    return _locate_focus(request, dataclasses.replace(source, frames=frames), cone.optics)
