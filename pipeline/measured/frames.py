"""The file's frames, checked against what the user said of them."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.commands import Box
from drapsweep.pipeline.measured.parsers import LEAST_SIDE
from drapsweep.pipeline.measured.request import REQUIRED_OPTICS, Request
from drapsweep.pipeline.readers import read_images
from drapsweep.pipeline.readers.selection import Picture
from drapsweep.pipeline.study.values import format_value
from drapsweep.solver.arrays import Array, Mask, RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.diversity import MAX_PLANES

Place = tuple[int, int]  # y and x

_EXAMPLES = {"optics.na": "0.85", "optics.wavelength": "520nm", "optics.pixel_size": "130nm", "z_step": "300nm"}
_UNEVEN = 1.25  # the longest step in a folder's numbering over the shortest; rounding gives less
_DECIMALS = 6  # of positions that are offered


@dataclass(frozen=True)
class Frames:
    """Some planes and pixels of the file. Outside `values`, planes and places are always counted as the file does."""

    values: Array  # [plane, y, x], in the file's own type
    numbers: Array  # of the planes
    positions: RealArray  # as stated, or the numbers times z_step
    focus: float | None  # the position of the plane that focus= gives
    box: Box
    foreign: Mask  # the pixels that only other beads' light reaches
    notes: list[str]
    doubts: list[str]  # sentences on what the file states that the model cannot follow

    def keeping(self, planes: Mask) -> "Frames":
        return dataclasses.replace(
            self,
            values=self.values[planes],
            numbers=self.numbers[planes],
            positions=self.positions[planes],
            foreign=self.foreign[planes],
        )

    def cut_to(self, box: Box) -> "Frames":
        box = box.within(self.box)
        top, left = self.index_of((box.rows.start, box.columns.start))
        window = np.s_[:, top : top + len(box.rows), left : left + len(box.columns)]
        return dataclasses.replace(self, values=self.values[window], foreign=self.foreign[window], box=box)

    def noting(self, note: str) -> "Frames":
        return dataclasses.replace(self, notes=[*self.notes, note])

    def index_of(self, place: tuple[int, ...]) -> Place:
        y, x = place
        return y - self.box.rows.start, x - self.box.columns.start

    def place_of(self, index: Place) -> Place:
        y, x = index
        return self.box.rows[y], self.box.columns[x]

    def distances(self, place: Place) -> RealArray:
        """Of each pixel from that one."""
        y, x = place
        return np.asarray(np.hypot(np.array(self.box.rows)[:, None] - y, np.array(self.box.columns) - x))


def _check_given(request: Request, picture: Picture) -> None:
    header = picture.header
    recording = request.recording
    missing = [f"optics.{name}" for name in REQUIRED_OPTICS if name not in request.optics]
    if (recording.z_step, recording.z, recording.defocus) == (None, None, None):
        missing.append("z_step")
    if missing:
        example = " ".join(f"{key}={_EXAMPLES[key]}" for key in missing)
        others = " (or a list, as z= or defocus=)" if "z_step" in missing else ""
        offered = " ".join(f"{key}={header[key]}" for key in missing if key in header)
        if "z_step" in missing and "z" in header:
            offered = f"{offered} 'z={header['z']}'".lstrip()
        offer = ""
        if offered:
            offer = f" The file's header suggests {offered}; headers are often wrong, so check before you use it."
        offer += "".join(f" {doubt}" for doubt in picture.doubts)
        raise InputError(
            f"{request.path} needs {', '.join(missing)}{others}: nothing is assumed for measured data. "
            f"Give yours, as in {example}.{offer}"
        )


def _check_shape(request: Request, picture: Picture) -> None:
    planes, height, width = picture.values.shape
    stack = f"{request.path} would be {planes} planes of {height} × {width} pixels"
    if min(height, width) < LEAST_SIDE:
        raise InputError(f"{stack}, and at least {LEAST_SIDE} a side are needed: check plane_axis.")
    if planes > MAX_PLANES:
        step = math.ceil(picture.count / MAX_PLANES)
        raise InputError(f"{stack}, and the limit is {MAX_PLANES} planes: give planes=::{step}, or check plane_axis.")


def _check_even(request: Request, picture: Picture, z_step: float) -> None:
    """A gap in a folder's numbering may be a lost plane, or only a skipped number."""
    first = picture.numbers[0]
    numbering = np.array(picture.numbering)
    steps = np.diff(numbering[first : picture.numbers[-1] + 1])
    if not steps.size or steps.max() <= _UNEVEN * steps.min():
        return
    gap = first + int(np.argmax(steps))
    as_numbered = (numbering - numbering[0]) / steps.min() * z_step
    even = np.arange(picture.count) * z_step
    numbered, regardless = (format_value((z.round(_DECIMALS) + 0.0).tolist()) for z in (as_numbered, even))
    raise InputError(
        f"The numbers in the names in {request.path} step by {steps.min():g}, but also from {numbering[gap]:g} to "
        f"{numbering[gap + 1]:g}, so z_step may not hold. In its place give 'z={numbered}' if the planes lie as they "
        f"are numbered, or 'z={regardless}' if they are evenly spaced."
    )


def _stated(request: Request, picture: Picture) -> dict[int, float]:
    """The position of each plane of the file for which one is given, in the file's order."""
    recording = request.recording
    if recording.z_step is not None:
        _check_even(request, picture, recording.z_step)
        return {number: number * recording.z_step for number in range(picture.count)}
    key = "defocus" if recording.z is None else "z"
    listed = getattr(recording, key)
    if len(listed) == picture.count:
        return dict(enumerate(listed))
    if len(listed) == len(picture.numbers):
        as_typed = recording.planes if isinstance(recording.planes, tuple) else picture.numbers
        return dict(sorted(zip(as_typed, listed, strict=True)))
    otherwise = "set plane_axis" if recording.planes is None else f"for each of the {len(picture.numbers)} in planes="
    raise InputError(
        f"{request.path} has {picture.count} planes, but {key}={format_value(listed)} has {len(listed)} values: "
        f"give one for each plane, or {otherwise}."
    )


def _focus(request: Request, stated: dict[int, float]) -> float | None:
    focus = request.recording.focus
    if not isinstance(focus, int | float):
        return None
    if not min(stated) <= focus <= max(stated):
        raise InputError(
            f"focus={format_value(focus)} is not among the planes of {request.path}: give {min(stated)} to "
            f"{max(stated)}."
        )
    return float(np.interp(focus, list(stated), list(stated.values())))


def read_frames(request: Request) -> Frames:
    picture = read_images(request.path, request.recording)
    _check_given(request, picture)
    stated = _stated(request, picture)
    _check_shape(request, picture)
    return Frames(
        values=picture.values,
        numbers=np.array(picture.numbers),
        positions=np.array([stated[number] for number in picture.numbers], float),
        focus=_focus(request, stated),
        box=picture.box,
        foreign=np.broadcast_to(False, picture.values.shape),
        notes=picture.notes,
        doubts=picture.doubts,
    )
