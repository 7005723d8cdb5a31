"""Suggestions and warnings that follow from the pixel size and the plane positions in a file's header.

The header's values are never used in the fit. They are only suggested to the user, or compared with the user's keys.
"""

import math

import numpy as np

from drapsweep.pipeline.commands import Recording
from drapsweep.pipeline.readers.file_arrays import FileGeometry
from drapsweep.solver.arrays import RealArray

_SQUARE_TOLERANCE = 0.005  # pixels count as square if their sides differ by at most this share, as rounding may cause
_SPACING_TOLERANCE = 0.25  # planes count as evenly spaced if each lies within this share of a step of its even position


def _format_length(microns: float) -> str:
    return f"{microns:.4g}um"


def _stated_positions(geometry: FileGeometry, count: int) -> RealArray | None:
    """Return the position of each of the file's `count` planes. Return None if any is missing, or if all are equal."""
    positions = np.array(geometry.positions)
    return positions if len(positions) == count and np.isfinite(positions).all() and np.ptp(positions) else None


def _is_evenly_spaced(positions: RealArray) -> bool:
    even = np.linspace(positions[0], positions[-1], len(positions))
    return bool(np.abs(positions - even).max() <= _SPACING_TOLERANCE * abs(even[1] - even[0]))


def _format_z_list(positions: RealArray) -> str:
    """Format the positions as a value for z=, measured from the lowest one.

    The shift makes `retrieve` fit the focus. With values on both sides of 0, it would take the focus to be at 0.
    """
    return f"[{','.join(f'{z:zg}' for z in (positions - positions.min()).round(6))}]"


def suggested_keys(geometry: FileGeometry, count: int) -> dict[str, str]:
    """Return the values that the file suggests for a stack of `count` planes, by key."""
    keys = {}
    if geometry.width:
        keys["optics.pixel_size"] = _format_length(geometry.width)
    step = geometry.z_step
    if (positions := _stated_positions(geometry, count)) is not None:
        mean_step = (positions[-1] - positions[0]) / (count - 1)
        if geometry.positions_in_microns and not _is_evenly_spaced(positions):
            return keys | {"z": _format_z_list(positions)}
        if step:
            step = math.copysign(step, mean_step)  # the positions give the direction, even without a unit
        elif geometry.positions_in_microns:
            step = mean_step
    return (keys | {"z_step": _format_length(step)}) if step else keys


def pixel_doubts(geometry: FileGeometry) -> list[str]:
    """Return a list with one warning if the file's pixels are not square, or else an empty list."""
    width, height = geometry.width, geometry.height
    if not width or not height or math.isclose(abs(width), abs(height), rel_tol=_SQUARE_TOLERANCE):
        return []
    return [
        f"The file says that its pixels are not square, but {abs(width):.4g} by {abs(height):.4g} µm. The model "
        "assumes square pixels, so the difference would be mistaken for astigmatism. Resample the images, or correct "
        "the file's header."
    ]


def position_notes(geometry: FileGeometry, count: int, recording: Recording) -> list[str]:
    """Return notes on two ways in which the user's keys, in `recording`, may contradict the file's z positions.

    The file's positions may descend where the user's rise, or they may be too uneven for z_step.
    """
    positions = _stated_positions(geometry, count)
    rise = positions[-1] - positions[0] if positions is not None else geometry.z_step or 0
    assumed = recording.z_step or 0
    if recording.z and len(recording.z) == count:
        assumed = recording.z[-1] - recording.z[0]
    notes = []
    if rise < 0 < assumed:
        given, negated = ("z_step", "z_step") if recording.z_step else ("your z list", "each z")
        notes.append(
            f"The file's z positions descend, but {given} says that they rise. Reversed planes change the sign of "
            f"astigmatism and of spherical aberration: to follow the file, negate {negated}."
        )
    if recording.z_step and positions is not None and not _is_evenly_spaced(positions):
        z_list = f"'z={_format_z_list(positions)}'" if geometry.positions_in_microns else "a z= list in µm"
        notes.append(
            f"The file's z positions are not evenly spaced. To follow the file, give {z_list} in place of z_step."
        )
    return notes
