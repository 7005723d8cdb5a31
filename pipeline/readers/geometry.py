"""The keys that a file's pixel sizes and plane positions suggest, and the doubts that they raise."""

import math

import numpy as np

from drapsweep.pipeline.commands import Recording
from drapsweep.pipeline.readers.candidates import Geometry
from drapsweep.solver.arrays import RealArray

_SQUARE = 0.005  # the relative difference of a pixel's sides that rounding may cause
_EVEN = 0.25  # of a step, by which a stage's reading may miss an even spacing


def _length(microns: float) -> str:
    return f"{microns:.4g}um"


def _positions(geometry: Geometry, count: int) -> RealArray | None:
    """Return the position of each of the file's planes, if it states them all and they differ."""
    positions = np.array(geometry.positions)
    return positions if len(positions) == count and np.isfinite(positions).all() and np.ptp(positions) else None


def _is_even(positions: RealArray) -> bool:
    even = np.linspace(positions[0], positions[-1], len(positions))
    return bool(np.abs(positions - even).max() <= _EVEN * abs(even[1] - even[0]))


def _z_list(positions: RealArray) -> str:
    """Return the positions from the lowest one. With no 0 between its ends, a list leaves the focus to be found."""
    return f"[{','.join(f'{z:zg}' for z in (positions - positions.min()).round(6))}]"


def suggested_keys(geometry: Geometry, count: int) -> dict[str, str]:
    """Return the values that the file suggests for a stack of `count` planes, by key."""
    keys = {}
    if geometry.width:
        keys["optics.pixel_size"] = _length(geometry.width)
    step = geometry.z_step
    if (positions := _positions(geometry, count)) is not None:
        mean_step = (positions[-1] - positions[0]) / (count - 1)
        if geometry.positions_in_microns and not _is_even(positions):
            return keys | {"z": _z_list(positions)}
        if step:
            step = math.copysign(step, mean_step)
        elif geometry.positions_in_microns:
            step = mean_step
    return keys | {"z_step": _length(step)} if step else keys


def pixel_doubts(geometry: Geometry) -> list[str]:
    """Return a sentence if the file's pixels are not square."""
    width, height = geometry.width, geometry.height
    if not width or not height or math.isclose(abs(width), abs(height), rel_tol=_SQUARE):
        return []
    return [
        f"The file says that its pixels are not square, but {abs(width):.4g} by {abs(height):.4g} µm. The model's are "
        "square, so the difference would pass for astigmatism: resample the images, or correct the file's header."
    ]


def position_notes(geometry: Geometry, count: int, recording: Recording) -> list[str]:
    """Return a sentence for each way in which the file's positions differ from what `z_step` or `z` assumes."""
    positions = _positions(geometry, count)
    rise = positions[-1] - positions[0] if positions is not None else geometry.z_step or 0
    assumed = recording.z_step or 0
    if recording.z and len(recording.z) == count:
        assumed = recording.z[-1] - recording.z[0]
    notes = []
    if rise < 0 < assumed:
        key = "z_step" if recording.z_step else "each z"
        notes.append(
            f"The file's z positions descend, but {key} says that they rise. Reversed planes change the sign of "
            f"astigmatism and of spherical aberration: to follow the file, negate {key}."
        )
    if recording.z_step and positions is not None and not _is_even(positions):
        fix = f"give 'z={_z_list(positions)}'" if geometry.positions_in_microns else "list them in µm as z="
        notes.append(f"The file's z positions are not evenly spaced. To follow the file, {fix} in place of z_step.")
    return notes
