"""Which bead is retrieved, and the planes and pixels that are its own."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.commands import Size
from drapsweep.pipeline.measured.beads import Bead, IntegrityCheck, integrity
from drapsweep.pipeline.measured.cone import Cone
from drapsweep.pipeline.measured.frames import Frames, Place
from drapsweep.pipeline.measured.request import Request
from drapsweep.pipeline.readers.selection import planes_text
from drapsweep.solver.arrays import Mask
from drapsweep.solver.errors import InputError
from drapsweep.solver.model import calibration

_AMPLE = 1 / 4  # of the most light that a candidate has
_TIGHT = 0.93  # of the tightest candidate


@dataclass(frozen=True)
class Field:
    """Several beads, and the one that was taken."""

    integrity: IntegrityCheck
    bead: Bead
    doubts: tuple[str, ...]  # for the verdict


@dataclass(frozen=True)
class Source:
    frames: Frames
    centre: Place | None  # None if it is still to be found
    how: str  # the centre is found, for the notes
    saturation: float | None
    field: Field | None = None


def _at(place: tuple[int, ...]) -> str:
    y, x = place
    return f"y={y}, x={x}"


def _centre_word(place: tuple[int, ...]) -> str:
    y, x = place
    return f"'centre=[{y},{x}]'"


def _nearest(found: IntegrityCheck, place: tuple[int, ...]) -> Bead:
    return min(found.beads, key=lambda bead: math.dist(bead.place, place))


def _pointed_at(found: IntegrityCheck, centre: tuple[int, ...]) -> Bead:
    bead = _nearest(found, centre)
    reach = found.cone.margin + found.cone.resolution
    if math.dist(bead.place, centre) <= reach:
        return bead
    fix = f"The nearest is at {_centre_word(bead.place)}"
    swapped = _nearest(found, centre[::-1])
    if math.dist(swapped.place, centre[::-1]) <= reach:
        fix = f"The row comes first: did you mean {_centre_word(swapped.place)}? {fix}"
    raise InputError(
        f"centre=[{centre[0]},{centre[1]}] is on none of the {len(found.beads)} beads that were found. {fix}. For a "
        "fainter one, leave the others out with 'crop=[top:bottom,left:right]'."
    )


def _preferring(beads: list[Bead], is_good: Callable[[Bead], bool]) -> list[Bead]:
    return [bead for bead in beads if is_good(bead)] or beads


def _is_passed_through(found: IntegrityCheck, bead: Bead) -> bool:
    """Whether there are planes on both sides of its focus."""
    positions = found.frames.positions
    return bool(positions.min() < positions[bead.plane] < positions.max())


def _best(found: IntegrityCheck, beads: list[Bead]) -> Bead:
    beads = _preferring(beads, lambda bead: bool(found.framed(bead)[found.needed(bead)].all()))
    beads = _preferring(beads, lambda bead: bead.is_bright)
    beads = _preferring(beads, lambda bead: not found.is_saturated(bead))
    beads = _preferring(beads, lambda bead: _is_passed_through(found, bead))
    most_light = max(bead.light for bead in beads)
    beads = _preferring(beads, lambda bead: bead.light >= _AMPLE * most_light)
    tightest = max(bead.tightness for bead in beads)
    beads = _preferring(beads, lambda bead: bead.tightness >= _TIGHT * tightest)  # two that touch look like one
    return max(beads, key=lambda bead: ((found.clear(bead) & found.framed(bead)).sum(), -found.neighbours(bead).glare))


def _chosen(request: Request, found: IntegrityCheck) -> Bead:
    if lone := [bead for bead in found.points if found.is_lone(bead)]:
        return _best(found, lone)
    fallback = min(found.points, key=lambda bead: found.neighbours(bead).glare)
    raise InputError(
        f"None of the {len(found.beads)} beads in {request.path} is lone: near its focus, each has a neighbour's "
        f"light in its own. Record a sparser field, or check the z step and the optics; {_centre_word(fallback.place)} "
        "takes the least crowded all the same."
    )


def _without_neighbours(found: IntegrityCheck, bead: Bead, planes: Mask) -> Frames:
    """A window about the bead. No pixel within its own light is foreign."""
    reaches = found.blur(bead)[planes] + found.cone.margin
    radius = math.ceil(reaches.max() + found.cone.margin)
    frames = found.frames.cut_to(Size(2 * radius + 1, 2 * radius + 1).about(bead.place)).keeping(planes)
    neighbours = found.neighbours(bead)
    foreign = np.zeros(frames.values.shape, bool)
    for other, distance, reach in zip(neighbours.beads, neighbours.distances, neighbours.reaches, strict=True):
        if distance - reach[planes].max() < radius * math.sqrt(2):
            foreign |= frames.distances(other.place) <= reach[planes, None, None]
    foreign &= frames.distances(bead.place) > reaches[:, None, None]
    return dataclasses.replace(frames, foreign=foreign)


def _from_field(request: Request, found: IntegrityCheck) -> Source:
    recording = request.recording
    bead = _pointed_at(found, recording.centre) if recording.centre else _chosen(request, found)
    clear = found.clear(bead)
    planes = clear | found.needed(bead)
    if recording.planes is not None:
        planes[:] = True
    frames = _without_neighbours(found, bead, planes)

    centre = bead.place
    how = "the bead's core (set centre=[y,x] to take another)"
    which = "chosen as lone and unsaturated"
    if found.is_saturated(bead):
        which = "chosen as lone, though it is saturated"
    if recording.centre:
        which = "the nearest to centre="
        how = "the bead's core"
        if math.dist(recording.centre, bead.place) <= found.cone.airy:
            centre = (recording.centre[0], recording.centre[1])
            how = "as given"
    neighbours = found.neighbours(bead)
    frames = frames.noting(
        f"Bead: of {len(found.beads):,} in the field, the one at {_at(bead.place)}, {which}. The nearest other is "
        f"{neighbours.distances.min():.0f} pixels away."
    )
    if not planes.all():
        frames = frames.noting(
            f"Planes: {planes.sum()} of {len(planes)}, since in the others a neighbour's light runs into the bead's. "
            f"That is planes={planes_text(frames.numbers)}; set planes= to choose."
        )
    doubts = []
    if not clear[planes].all():
        crowded = planes_text(found.frames.numbers[planes & ~clear])
        fix = "leave those out" if found.is_lone(bead) else "take another with centre="
        doubts.append(f"The bead is not lone: in planes {crowded} a neighbour's light runs into its own, so {fix}.")
    return Source(frames, centre, how, found.saturation, Field(found, bead, tuple(doubts)))


def source_in(request: Request, frames: Frames, cone: Cone) -> Source:
    """A bead that has the frames to itself keeps them whole. So does a close pair, which the verdict will flag."""
    recording = request.recording
    found = integrity(frames, cone, recording.saturation)
    if found.is_field:
        source = _from_field(request, found)
    elif recording.centre:
        source = Source(frames, (recording.centre[0], recording.centre[1]), "as given", recording.saturation)
    else:
        how = "the core of the sharpest plane (set centre=[y,x] to change it)"
        source = Source(frames, None, how, recording.saturation)
    if isinstance(recording.crop, Size):
        middle = source.centre or frames.place_of(calibration.centre_of(found.projection))
        return dataclasses.replace(source, frames=source.frames.cut_to(recording.crop.about(middle)))
    return source
