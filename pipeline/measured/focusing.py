"""Where the frames are in focus, and whether their stated positions agree with the blur that they show."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.commands import Recording
from drapsweep.pipeline.measured.beads import FEWEST_PLANES
from drapsweep.pipeline.measured.cleaning import Cleaned, cleaned
from drapsweep.pipeline.measured.cone import Cone
from drapsweep.pipeline.measured.frames import Frames, Place
from drapsweep.pipeline.measured.request import Request
from drapsweep.pipeline.measured.source import Source
from drapsweep.pipeline.readers.selection import planes_text
from drapsweep.pipeline.study.values import format_value
from drapsweep.solver.arrays import RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.model import calibration
from drapsweep.solver.model.diversity import Defocus, Stage
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.model.pupils import Circular

_LEAST_BLUR = 0.1  # pixels, in the farthest plane
_MOST_BLUR = 1.5  # of a frame's side, as a radius
_HALF_THE_PUPIL = math.sqrt(1 / 2)  # the radius that holds half its light
_TOO_NARROW = 3  # times: light that spreads so much less than it should belies the stated positions
_MOST_QUOTED = 80  # characters of a list of positions


def positions_of(planes: Defocus | Stage) -> RealArray:
    return np.array(planes.z if isinstance(planes, Stage) else planes.defocus)


def finds_focus(recording: Recording) -> bool:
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
        note = f"Focal plane: {format_value(recording.focus)}, as given."
    elif not finds_focus(recording):
        note = f"Focal plane: where the list has 0. The sharpest plane is {number} (set focus=auto to fit it)."
    else:
        note = f"Focal plane: near {number}, the sharpest, counted from 0 (set focus= to fix it)."
        if recording.z_step is None and values[sharpest]:
            unit = " µm" if recording.z else ""
            note += f" So the list is first measured from {values[sharpest]:g}{unit} (set focus=none to keep it)."
        if sharpest in (0, len(values) - 1):
            note += " It ends the stack, so the true focus may lie beyond."
        values = values - values[sharpest]
    positions = tuple(round(value, 12) + 0.0 for value in values.tolist())  # + 0.0: no −0
    if recording.defocus:
        return Defocus(positions), note
    return Stage(positions), note


@dataclass(frozen=True)
class Focused:
    """Frames, with the plane and the pixel where their light is sharpest."""

    frames: Frames
    clean: Cleaned
    centre: Place
    planes: Defocus | Stage
    blurs: RealArray  # pixels, in each plane
    note: str


def _at_the_sharpest(request: Request, source: Source, optics: Optics) -> Focused:
    frames = source.frames
    clean = cleaned(request, frames, optics, source.saturation)
    sharpest = calibration.sharpest_plane(clean.signal)
    centre = source.centre or frames.place_of(calibration.centre_of(clean.signal[sharpest]))
    planes, note = _planes(request.recording, frames, sharpest)
    return Focused(frames, clean, centre, planes, Instrument.of(optics, Circular(), planes).blur_radii, note)


def _wrong_unit(recording: Recording, what: str) -> InputError:
    key = next(name for name in ("z_step", "z", "defocus") if getattr(recording, name) is not None)
    unit = "Lengths without a unit are in µm: add nm, um or mm"
    if key == "defocus":
        unit = "defocus has no unit: for stage positions use z="
    given = format_value(getattr(recording, key))[:_MOST_QUOTED]
    return InputError(f"{key}={given} would {what}. {unit}, and check the optics.")


def _unlikely_blur(recording: Recording, stack: Focused) -> InputError:
    """A wrong unit shows as a blur that no frame could hold, or that no pixel could see."""
    side = max(stack.frames.values.shape[1:])
    what = f"blur the farthest plane to a radius of {stack.blurs.max():.3g} pixels, in frames of {side}"
    widen = " (or widen crop=)" if recording.crop else ""
    return _wrong_unit(recording, f"{what}{widen}, which is unlikely")


def _spreads_as_stated(stack: Focused, cone: Cone) -> bool:
    """Whether the light leaves the centre about as fast as the positions say. With a wrong unit, it does not."""
    telling = stack.blurs <= _MOST_BLUR * min(stack.frames.values.shape[1:])
    half_light = cone.blur(positions_of(stack.planes)[telling], _HALF_THE_PUPIL).max(initial=0)
    if half_light < cone.airy:
        return True  # diffraction hides so little
    signal = stack.clean.signal[telling]
    distances = stack.frames.distances(stack.centre)
    whole = signal[:, distances <= stack.blurs[telling].max() + cone.margin].sum(axis=1)
    inner = signal[:, distances <= half_light / _TOO_NARROW].sum(axis=1)
    return bool(inner.min() < whole.max() / _TOO_NARROW)


def check_spread(recording: Recording, stack: Focused, cone: Cone) -> None:
    if not _spreads_as_stated(stack, cone):
        raise _wrong_unit(recording, "spread the bead's light far more than the images show")


def focused(request: Request, source: Source, cone: Cone) -> Focused:
    """Without the far planes, if their light overflows the frames."""
    recording = request.recording
    stack = _at_the_sharpest(request, source, cone.optics)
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
    return _at_the_sharpest(request, dataclasses.replace(source, frames=frames), cone.optics)
