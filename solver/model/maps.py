"""A user's square map of a pupil or a wavefront, and how it is laid on the grid."""

import numpy as np

from drapsweep.solver.arrays import Array, Mask, RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.optics import Optics

RIM = 1.5  # pixels of a map, by which a disc that was drawn on it may miss the exact circle
_EXTENDED = 2  # pixels of a map, by which its values are carried past its edge
_FILLED_SIDE = 0.6  # a well-sampled N × N map has its pupil within half of its side


def with_unit(values: RealArray, unit: str) -> Array:
    """Return a map and its unit as one NumPy record, so that the unit is sent and fingerprinted with the values."""
    return np.array((values, unit), [("values", float, values.shape), ("unit", str, len(unit) + 1)])


def values_of(picture: Array) -> RealArray:
    """Return the values of a plain map, or of a record from `with_unit`."""
    return picture["values"] if picture.dtype.names else picture


def unit_of(picture: Array) -> str:
    """Return the unit of a record from `with_unit`, or an empty text for a plain map."""
    return str(picture["unit"]) if picture.dtype.names else ""


def square_map(key: str, picture: Array) -> RealArray:
    """Return the values of a map as floats, and refuse any that are not one real square."""
    values = values_of(picture)
    if values.ndim != 2 or values.shape[0] != values.shape[1] or np.iscomplexobj(values):
        raise InputError(f"{key} holds {values.dtype} of shape {values.shape}: give one square, real map.")
    return np.asarray(values, float)


def distances_from(middle: float, side: int) -> RealArray:
    """Return each pixel's distance from (`middle`, `middle`) in a square of that side, in pixels."""
    line = np.arange(side) - middle
    return np.asarray(np.hypot(line[:, None], line))


def padding_of(values: RealArray) -> Mask:
    """Return the areas of a map that have the one value, usually 0, that it has all around its inscribed disc."""
    from scipy import ndimage  # slow to import

    side = len(values)
    distances = distances_from((side - 1) / 2, side)
    same = values == values[0, 0]
    corners = same[distances > side / 2 + RIM]
    if not corners.size or not corners.all() or same.all():
        return np.zeros(values.shape, bool)
    # A line or a single pixel with that value is data, such as the line where a tilt crosses 0.
    return np.asarray(ndimage.binary_opening(same, np.ones((2, 2))) | (same & (distances > side / 2 - RIM)))


def is_padded_to_its_edges(values: RealArray) -> bool:
    """Return whether a map has padding around data that span most of its square."""
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        return False
    data = ~padding_of(values)
    return bool(not data.all() and max(map(np.ptp, data.nonzero())) > _FILLED_SIDE * len(values))


def on_grid(values: RealArray, optics: Optics, *, order: int) -> RealArray:
    """Return a square map as N × N. It is taken as it is at that size, and otherwise spans the pupil's diameter."""
    if len(values) == optics.size:
        return values
    from scipy import ndimage

    known = np.isfinite(values)
    if known.any() and not known.all() and order > 0:
        # Maps often have NaN outside the aperture, which interpolation would spread inwards.
        distance, nearest = ndimage.distance_transform_edt(~known, return_indices=True)
        values = np.where(distance <= _EXTENDED, values[tuple(nearest)], np.nan)
    places = (np.array(np.broadcast_arrays(*optics.cartesian())) + 1) * len(values) / 2 - 0.5
    return np.asarray(ndimage.map_coordinates(values, places, order=order, mode="nearest"))
