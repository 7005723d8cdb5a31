"""The raw frames of a measured stack, read from a file and checked against what the user stated about them."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.commands import Box
from drapsweep.pipeline.measured.parsers import LEAST_SIDE
from drapsweep.pipeline.measured.request import REQUIRED_OPTICS, RetrievalRequest
from drapsweep.pipeline.readers import read_images
from drapsweep.pipeline.readers.selection import SelectedImages
from drapsweep.pipeline.study.values import format_value
from drapsweep.solver.arrays import Array, Mask, RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.diversity import MAX_PLANES

PixelCoordinates = tuple[int, int]  # y and x

_EXAMPLES = {"optics.na": "0.85", "optics.wavelength": "520nm", "optics.pixel_size": "130nm", "z_step": "300nm"}
# A folder's numbering is uneven if its longest step is over this many times its shortest. Rounding alone gives less.
_UNEVEN_STEP_RATIO = 1.25
_DECIMALS = 6  # the decimals of the positions that a message suggests


@dataclass(frozen=True)
class Frames:
    """Some of the planes and pixels of an image file, with each plane's position along the focus.

    Plane *numbers* and pixel *coordinates* are those of the whole file, whatever has been left out. An *index* refers
    to the array `values`.
    """

    values: Array  # [plane, y, x], in the file's own data type
    plane_numbers: Array  # each plane's number in the file
    positions: RealArray  # from the z list (µm) or the defocus list, or else each plane's number times z_step (µm)
    focus: float | None  # the position of the plane that focus= names, if it names one
    box: Box  # the rows and columns of the file that `values` covers
    foreign: Mask  # [plane, y, x]: the pixels that only other beads' light reaches
    notes: list[str]
    doubts: list[str]  # warnings that lower the trust in the result, such as that the pixels are not square

    def select_planes(self, planes: Mask) -> "Frames":
        return dataclasses.replace(
            self,
            values=self.values[planes],
            plane_numbers=self.plane_numbers[planes],
            positions=self.positions[planes],
            foreign=self.foreign[planes],
        )

    def crop(self, box: Box) -> "Frames":
        """Return a copy that has only the pixels inside the box, which is in the file's coordinates."""
        box = box.intersection(self.box)
        top, left = self.to_array_index((box.rows.start, box.columns.start))
        window = np.s_[:, top : top + len(box.rows), left : left + len(box.columns)]
        return dataclasses.replace(self, values=self.values[window], foreign=self.foreign[window], box=box)

    def with_note(self, note: str) -> "Frames":
        return dataclasses.replace(self, notes=[*self.notes, note])

    def to_array_index(self, coordinates: tuple[int, ...]) -> PixelCoordinates:
        y, x = coordinates
        return y - self.box.rows.start, x - self.box.columns.start

    def to_file_coordinates(self, index: PixelCoordinates) -> PixelCoordinates:
        y, x = index
        return self.box.rows[y], self.box.columns[x]

    def distances_from(self, coordinates: PixelCoordinates) -> RealArray:
        """Return an image of each pixel's distance from the given coordinates, in pixels."""
        y, x = coordinates
        return np.asarray(np.hypot(np.array(self.box.rows)[:, None] - y, np.array(self.box.columns) - x))


def _check_required_keys(request: RetrievalRequest, images: SelectedImages) -> None:
    """Raise InputError if the optics or the planes' positions are missing.

    The message quotes any values that the file's header suggests for them.
    """
    header = images.header
    recording = request.recording
    missing = [f"optics.{name}" for name in REQUIRED_OPTICS if name not in request.optics]
    if (recording.z_step, recording.z, recording.defocus) == (None, None, None):
        missing.append("z_step")
    if missing:
        example = " ".join(f"{key}={_EXAMPLES[key]}" for key in missing)
        alternatives = (
            " In place of z_step, you can list the planes' positions as z= or defocus=." if "z_step" in missing else ""
        )
        offered = " ".join(f"{key}={header[key]}" for key in missing if key in header)
        if "z_step" in missing and "z" in header:
            offered = f"{offered} 'z={header['z']}'".lstrip()
        offer = ""
        if offered:
            offer = f" The file's header suggests {offered}. Headers are often wrong, so check before you rely on it."
        offer += "".join(f" {doubt}" for doubt in images.doubts)
        raise InputError(
            f"{request.path} needs {', '.join(missing)}, because measured data has no default values. "
            f"Give the values of your instrument, as in {example}.{alternatives}{offer}"
        )


def _check_shape(request: RetrievalRequest, images: SelectedImages) -> None:
    """Raise InputError if the frames are too small, or if there are too many planes."""
    planes, height, width = images.values.shape
    stack = f"{request.path} would be read as {planes} planes of {height} × {width} pixels"
    if min(height, width) < LEAST_SIDE:
        raise InputError(f"{stack}, but each side needs at least {LEAST_SIDE} pixels: check plane_axis.")
    if planes > MAX_PLANES:
        step = math.ceil(images.planes_in_file / MAX_PLANES)
        raise InputError(f"{stack}, and the limit is {MAX_PLANES} planes: give planes=::{step}, or check plane_axis.")


def _check_even_numbering(request: RetrievalRequest, images: SelectedImages, z_step: float) -> None:
    """Raise InputError if the numbers in a folder's file names are unevenly spaced, so that z_step may be wrong.

    A gap in the numbering may be a lost plane or only a skipped number, so the user must say which it is.
    """
    first = images.plane_numbers[0]
    numbering = np.array(images.numbering)
    steps = np.diff(numbering[first : images.plane_numbers[-1] + 1])
    if not steps.size or steps.max() <= _UNEVEN_STEP_RATIO * steps.min():
        return
    gap = first + int(np.argmax(steps))
    as_numbered = (numbering - numbering[0]) / steps.min() * z_step
    even = np.arange(images.planes_in_file) * z_step
    numbered_text, even_text = (format_value((z.round(_DECIMALS) + 0.0).tolist()) for z in (as_numbered, even))
    raise InputError(
        f"The numbers in the file names in {request.path} step by {steps.min():g}, but jump from {numbering[gap]:g} to "
        f"{numbering[gap + 1]:g}, so the planes may not be evenly spaced. In place of z_step, give 'z={numbered_text}' "
        f"if the planes lie as they are numbered, or 'z={even_text}' if they are evenly spaced."
    )


def _stated_positions(request: RetrievalRequest, images: SelectedImages) -> dict[int, float]:
    """Return the stated position of each plane that has one, by the plane's number and in the file's order.

    A z or defocus list may have a value for each plane of the file, or for each plane that planes= selects.
    """
    recording = request.recording
    if recording.z_step is not None:
        _check_even_numbering(request, images, recording.z_step)
        return {number: number * recording.z_step for number in range(images.planes_in_file)}
    key = "defocus" if recording.z is None else "z"
    listed = getattr(recording, key)
    if len(listed) == images.planes_in_file:
        return dict(enumerate(listed))
    if len(listed) == len(images.plane_numbers):
        # With planes=[7,2], the list's first value belongs to plane 7, although plane 2 is read first.
        as_typed = recording.planes if isinstance(recording.planes, tuple) else images.plane_numbers
        return dict(sorted(zip(as_typed, listed, strict=True)))
    otherwise = "set plane_axis if the wrong axis was taken for the planes"
    if recording.planes is not None:
        otherwise = f"one for each of the {len(images.plane_numbers)} planes that planes= selects"
    raise InputError(
        f"{request.path} has {images.planes_in_file} planes, but {key}={format_value(listed)} has {len(listed)} "
        f"values: give one for each plane, or {otherwise}."
    )


def _focus_position(request: RetrievalRequest, stated: dict[int, float]) -> float | None:
    """Return the position of the plane that focus= names, interpolated between planes. Return None if it names none."""
    focus = request.recording.focus
    if not isinstance(focus, int | float):
        return None
    if not min(stated) <= focus <= max(stated):
        raise InputError(
            f"focus={format_value(focus)} is not among the planes of {request.path}: give {min(stated)} to "
            f"{max(stated)}."
        )
    return float(np.interp(focus, list(stated), list(stated.values())))


def read_frames(request: RetrievalRequest) -> Frames:
    """Read the requested planes and pixels from the file, and give each plane its stated position."""
    images = read_images(request.path, request.recording)
    _check_required_keys(request, images)
    stated = _stated_positions(request, images)
    _check_shape(request, images)
    return Frames(
        values=images.values,
        plane_numbers=np.array(images.plane_numbers),
        positions=np.array([stated[number] for number in images.plane_numbers], float),
        focus=_focus_position(request, stated),
        box=images.box,
        foreign=np.broadcast_to(False, images.values.shape),
        notes=images.notes,
        doubts=images.doubts,
    )
