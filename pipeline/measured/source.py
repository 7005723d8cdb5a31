"""The choice of the bead to retrieve, and of the planes and pixels that its neighbours do not disturb.

A bead is *isolated* if no other bead's light overlaps its own in the planes near its focus. The *margin* is the
distance in pixels by which diffraction carries light beyond the geometric blur.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.commands import Size
from drapsweep.pipeline.measured.beads import Bead, BeadSearch, find_beads
from drapsweep.pipeline.measured.defocus_cone import DefocusCone
from drapsweep.pipeline.measured.frames import Frames, PixelCoordinates
from drapsweep.pipeline.measured.request import RetrievalRequest
from drapsweep.pipeline.readers.selection import format_planes
from drapsweep.solver.arrays import Mask
from drapsweep.solver.errors import InputError
from drapsweep.solver.model import calibration

_AMPLE_LIGHT_SHARE = 1 / 4  # beads with at least this share of the light of the brightest candidate are preferred
_TIGHTNESS_SHARE = 0.93  # beads with at least this share of the greatest `Bead.tightness` are preferred


@dataclass(frozen=True)
class BeadChoice:
    """The bead that was chosen from among several, with the search that found them all."""

    search: BeadSearch
    bead: Bead
    doubts: tuple[str, ...]  # sentences about overlapping neighbours, which lower the trust in the result


@dataclass(frozen=True)
class PointSource:
    """The point source to retrieve, with the frames that show it."""

    frames: Frames
    centre: PixelCoordinates | None  # y and x in the file's pixels; None if the centre is still to be found
    centre_origin: str  # a phrase such as "as given", which ends the note that gives the centre
    saturation: float | None  # the saturation level in counts; None if it is still to be estimated
    bead_choice: BeadChoice | None = None  # None, unless the source was chosen from among several beads


def _format_coordinates(coordinates: tuple[int, ...]) -> str:
    y, x = coordinates
    return f"y={y}, x={x}"


def _centre_argument(coordinates: tuple[int, ...]) -> str:
    y, x = coordinates
    return f"'centre=[{y},{x}]'"


def _nearest_bead(search: BeadSearch, coordinates: tuple[int, ...]) -> Bead:
    return min(search.beads, key=lambda bead: math.dist(bead.coordinates, coordinates))


def _find_bead_at(search: BeadSearch, centre: tuple[int, ...]) -> Bead:
    """Return the bead that centre= points at. Raise InputError if no bead is near enough to it."""
    bead = _nearest_bead(search, centre)
    reach = search.cone.margin + search.cone.resolution
    if math.dist(bead.coordinates, centre) <= reach:
        return bead
    fix = f"The nearest bead is at {_centre_argument(bead.coordinates)}"
    swapped = _nearest_bead(search, centre[::-1])
    if math.dist(swapped.coordinates, centre[::-1]) <= reach:
        fix = f"The row comes first: did you mean {_centre_argument(swapped.coordinates)}? {fix}"
    raise InputError(
        f"centre=[{centre[0]},{centre[1]}] is not on any of the {len(search.beads)} beads that were found. {fix}. To "
        "use a bead that was too faint to be found, leave the others out with 'crop=[top:bottom,left:right]'."
    )


def _prefer(beads: list[Bead], is_good: Callable[[Bead], bool]) -> list[Bead]:
    """Return the beads that pass the test, or all the beads if none passes."""
    return [bead for bead in beads if is_good(bead)] or beads


def _has_planes_on_both_sides(search: BeadSearch, bead: Bead) -> bool:
    positions = search.frames.positions
    return bool(positions.min() < positions[bead.sharpest_plane] < positions.max())


def _best_bead(search: BeadSearch, beads: list[Bead]) -> Bead:
    """Return the bead that is best suited to retrieval.

    Each preference narrows the candidates in turn. Of those that remain, the bead with the most usable planes wins, and
    then the one with the least glare from its neighbours.
    """
    beads = _prefer(beads, lambda bead: bool(search.planes_within_frame(bead)[search.needed_planes(bead)].all()))
    beads = _prefer(beads, lambda bead: bead.is_bright)
    beads = _prefer(beads, lambda bead: not search.is_saturated(bead))
    beads = _prefer(beads, lambda bead: _has_planes_on_both_sides(search, bead))
    most_light = max(bead.light for bead in beads)
    beads = _prefer(beads, lambda bead: bead.light >= _AMPLE_LIGHT_SHARE * most_light)
    tightest = max(bead.tightness for bead in beads)
    beads = _prefer(beads, lambda bead: bead.tightness >= _TIGHTNESS_SHARE * tightest)  # avoids two beads that touch
    return max(
        beads,
        key=lambda bead: (
            (search.clear_planes(bead) & search.planes_within_frame(bead)).sum(),
            -search.neighbours(bead).glare,
        ),
    )


def _choose_isolated_bead(request: RetrievalRequest, search: BeadSearch) -> Bead:
    """Return the best of the isolated beads. Raise InputError if there is none."""
    if isolated := [bead for bead in search.point_sources if search.is_isolated(bead)]:
        return _best_bead(search, isolated)
    fallback = min(search.point_sources, key=lambda bead: search.neighbours(bead).glare)
    raise InputError(
        f"None of the {len(search.beads)} beads in {request.path} is isolated: near each bead's focus, a neighbour's "
        "light overlaps its own. Record a sample with fewer beads, or check the z step and the optics. To use the "
        f"least crowded bead anyway, add {_centre_argument(fallback.coordinates)}."
    )


def _crop_to_bead(search: BeadSearch, bead: Bead, planes: Mask) -> Frames:
    """Return the given planes, cropped to a window around the bead.

    The pixels that a neighbour's light reaches are marked as `foreign`, unless the bead's own light reaches them too.
    """
    reaches = search.blur_radii(bead)[planes] + search.cone.margin
    radius = math.ceil(reaches.max() + search.cone.margin)
    frames = search.frames.crop(Size(2 * radius + 1, 2 * radius + 1).centred_at(bead.coordinates)).select_planes(planes)
    neighbours = search.neighbours(bead)
    foreign = np.zeros(frames.values.shape, bool)
    for other, distance, reach in zip(neighbours.beads, neighbours.distances, neighbours.reaches, strict=True):
        if distance - reach[planes].max() < radius * math.sqrt(2):  # the window's corners lie at radius · √2
            foreign |= frames.distances_from(other.coordinates) <= reach[planes, None, None]
    foreign &= frames.distances_from(bead.coordinates) > reaches[:, None, None]
    return dataclasses.replace(frames, foreign=foreign)


def _isolate_bead(request: RetrievalRequest, search: BeadSearch) -> PointSource:
    """Choose one of several beads, and keep the planes and the pixels in which it can be fitted."""
    recording = request.recording
    bead = _find_bead_at(search, recording.centre) if recording.centre else _choose_isolated_bead(request, search)
    clear = search.clear_planes(bead)
    planes = clear | search.needed_planes(bead)
    if recording.planes is not None:
        planes[:] = True  # keep every plane that the user chose, even if it is crowded
    frames = _crop_to_bead(search, bead, planes)

    centre = bead.coordinates
    centre_origin = "which is the bead's core (set centre=[y,x] to use another bead)"
    reason = "it is isolated and unsaturated"
    if search.is_saturated(bead):
        reason = "it is isolated, although it is saturated"
    if recording.centre:
        reason = "it is the nearest to centre="
        centre_origin = "which is the bead's core"
        if math.dist(recording.centre, bead.coordinates) <= search.cone.airy_radius:
            centre = (recording.centre[0], recording.centre[1])
            centre_origin = "as given"
    neighbours = search.neighbours(bead)
    frames = frames.with_note(
        f"The field of view has {len(search.beads):,} beads. The bead at {_format_coordinates(bead.coordinates)} is "
        f"used, because {reason}. Its nearest neighbour is {neighbours.distances.min():.0f} pixels away."
    )
    if not planes.all():
        frames = frames.with_note(
            f"Only {planes.sum()} of the {len(planes)} planes are used (planes={format_planes(frames.plane_numbers)}), "
            "because a neighbour's light overlaps the bead's in the others. Set planes= to choose the planes yourself."
        )
    doubts = []
    if not clear[planes].all():
        crowded = format_planes(search.frames.plane_numbers[planes & ~clear])
        fix = "Leave those planes out with planes=" if search.is_isolated(bead) else "Choose another bead with centre="
        doubts.append(f"The bead is not isolated: a neighbour's light overlaps its own in planes {crowded}. {fix}.")
    return PointSource(frames, centre, centre_origin, search.saturation, BeadChoice(search, bead, tuple(doubts)))


def find_source(request: RetrievalRequest, frames: Frames, cone: DefocusCone) -> PointSource:
    """Search the frames for beads, and return the source to retrieve.

    The frames of a single bead are kept whole, unless crop= gives a size. A close pair of beads is treated as one
    source. After the fit, the module `trust` looks for the second bead in the residuals.
    """
    recording = request.recording
    search = find_beads(frames, cone, recording.saturation)
    if search.has_separate_beads:
        source = _isolate_bead(request, search)
    elif recording.centre:
        source = PointSource(frames, (recording.centre[0], recording.centre[1]), "as given", recording.saturation)
    else:
        centre_origin = "which is the core of the spot in the sharpest plane (set centre=[y,x] to change it)"
        source = PointSource(frames, None, centre_origin, recording.saturation)
    if isinstance(recording.crop, Size):
        middle = source.centre or frames.to_file_coordinates(calibration.find_centre(search.projection))
        return dataclasses.replace(source, frames=source.frames.crop(recording.crop.centred_at(middle)))
    return source
