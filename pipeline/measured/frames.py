"""The file's frames, checked against what the user said of them."""

import logging

import numpy as np

from drapsweep.pipeline.config.values import shown
from drapsweep.pipeline.measured.request import REQUIRED_OPTICS, Request
from drapsweep.pipeline.readers import Picture, read_images
from drapsweep.solver.arrays import RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.diversity import MAX_PLANES

log = logging.getLogger(__name__)

_EXAMPLES = {"optics.na": "0.85", "optics.wavelength": "520nm", "optics.pixel_size": "130nm", "z_step": "300nm"}
_LEAST_SIDE = 8


def _check_given(request: Request, header: dict[str, str]) -> None:
    recording = request.recording
    missing = [f"optics.{name}" for name in REQUIRED_OPTICS if name not in request.optics]
    if (recording.z_step, recording.z, recording.defocus) == (None, None, None):
        missing.append("z_step")
    if missing:
        example = " ".join(f"{key}={_EXAMPLES[key]}" for key in missing)
        others = " (or a list, as z= or defocus=)" if "z_step" in missing else ""
        offered = " ".join(f"{key}={header[key]}" for key in missing if key in header)
        offer = ""
        if offered:
            offer = f" The file's header suggests {offered}; headers are often wrong, so check before you use it."
        raise InputError(
            f"{request.path} needs {', '.join(missing)}{others}: nothing is assumed for measured data. "
            f"Give yours, as in {example}.{offer}"
        )


def _plane_axis(request: Request, picture: Picture, listed: int) -> int:
    shape = picture.values.shape
    if request.recording.plane_axis is not None:
        return request.recording.plane_axis
    if picture.planes_first:
        return 0
    # The planes are on the only axis that matches their list, or else on one that is much the shortest.
    likely = [axis for axis in range(3) if shape[axis] == listed]
    likely = likely or [axis for axis in range(3) if shape[axis] < 2 * min(shape)]
    odd = [axis for axis in likely if shape.count(shape[axis]) == 1]
    if len(likely) > 1 and len(odd) == 1 and len(set(shape)) == 2:
        log.info(f"Axis {odd[0]} is taken to count the planes, since the other two are equal (see plane_axis=).")
        return odd[0]
    if len(likely) > 1:
        raise InputError(
            f"{request.path} has shape {shape}, and any of axes {shown(likely)} could count the planes. "
            f"Set plane_axis={likely[0]} or plane_axis={likely[-1]}."
        )
    return likely[0]


def read_frames(request: Request) -> RealArray:
    """[plane, y, x], in the file's own type."""
    path = request.path
    recording = request.recording
    picture = read_images(path, recording.array)
    shape = picture.values.shape
    if len(shape) != 3:
        what = "a single image" if len(shape) == 2 else f"an array of shape {shape}"
        raise InputError(
            f"{path} holds {what}, but phase retrieval needs one stack of at least two planes: "
            "give a 3-D array (one channel, one time), or a folder of images."
        )
    _check_given(request, picture.header)
    key = "defocus" if recording.z is None else "z"
    listed = getattr(recording, key)
    frames = np.moveaxis(picture.values, _plane_axis(request, picture, len(listed or ())), 0)
    if listed is not None and len(listed) != len(frames):
        raise InputError(
            f"{path} has {len(frames)} planes, but {key}={shown(listed)} has {len(listed)} values: "
            "give one for each plane, or set plane_axis."
        )
    if len(frames) > MAX_PLANES or min(frames.shape[1:]) < _LEAST_SIDE:
        raise InputError(
            f"{path} would be {len(frames)} planes of {frames.shape[1]} × {frames.shape[2]} pixels. "
            f"The limits are {MAX_PLANES} planes and at least {_LEAST_SIDE} pixels a side: check plane_axis."
        )
    if isinstance(recording.focus, int | float) and not 0 <= recording.focus <= len(frames) - 1:
        raise InputError(
            f"focus={shown(recording.focus)} is not among the planes of {path}: give 0 to {len(frames) - 1}."
        )
    return frames
