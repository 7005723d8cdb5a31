"""Decoding of arrays by the Climate and Forecast (CF) conventions, which netCDF, HDF5 and Zarr files use.

The conventions define attributes that pack values into integers, mark missing values and state units.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from drapsweep.pipeline.readers.file_arrays import AxisKind, FileGeometry
from drapsweep.solver.arrays import Array, Mask
from drapsweep.solver.model.units import microns_per_unit

_DECODED_BY_XARRAY = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_LIMITS = ("valid_range", "valid_min", "valid_max")
# The value that netCDF leaves where nothing was written, by the data type's kind and its size in bytes. Types of one
# byte have no such value.
DEFAULT_FILLS = {
    ("i", 2): -32767,
    ("u", 2): 65535,
    ("i", 4): -2147483647,
    ("u", 4): 4294967295,
    ("f", 4): 15 * 2.0**119,  # 9.969e36
    ("f", 8): 15 * 2.0**119,
}


def unwrap_attribute(value: Any) -> Any:
    """Return an attribute as text or a scalar, if HDF5 holds it as bytes or as an array of one element."""
    if isinstance(value, np.ndarray | list) and np.size(value) == 1:
        value = np.ravel(value)[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def read_unit(attributes: Mapping[str, Any]) -> str:
    """Return the unit that an array's attributes state, or an empty string."""
    names = [name for name in ("units", "unit", "Units", "Unit", "BUNIT") if name in attributes]
    return str(unwrap_attribute(attributes[names[0]])).strip() if names else ""


def _outside_valid_range(stored: Array, values: Array, attributes: dict[str, Any]) -> Mask:
    """Return a mask of the pixels outside the valid range, which xarray does not apply.

    `stored` holds the values as they are in the file, and `values` holds them unpacked.
    """
    lowest, highest = attributes.get("valid_range", (attributes.get("valid_min"), attributes.get("valid_max")))
    is_packed = "scale_factor" in attributes or "add_offset" in attributes
    invalid = np.zeros(stored.shape, bool)
    for limit, is_beyond in ((lowest, np.less), (highest, np.greater)):
        if limit is None:
            continue
        limit = np.asarray(limit)
        compared = stored
        if is_packed and limit.dtype.kind == "f" and stored.dtype.kind != "f":
            compared = values  # a float limit on packed integers refers to the unpacked values
        elif attributes.get("_Unsigned") == "true" and stored.dtype.kind == "i":
            compared = stored.astype(f"u{stored.itemsize}")
            limit = limit.astype(compared.dtype)
        invalid |= is_beyond(compared, limit)
    return invalid


def decode(stored: Array, attributes: Mapping[str, Any], default_fill: float | None = None) -> Array:
    """Return stored · scale_factor + add_offset, with NaN for each missing or invalid value.

    `default_fill` marks missing values if the attributes have neither `_FillValue` nor `_Unsigned`.
    """
    given = {name: unwrap_attribute(attributes[name]) for name in (*_DECODED_BY_XARRAY, *_LIMITS) if name in attributes}
    stored = np.asarray(stored)
    if default_fill is not None and not {"_FillValue", "_Unsigned"} & set(given) and (stored == default_fill).any():
        given["_FillValue"] = stored.dtype.type(default_fill)
    if not given or stored.dtype.kind not in "iuf":
        return stored
    import xarray as xr  # slow to import

    stored = stored.astype(stored.dtype.newbyteorder("="))
    if "_Unsigned" in given:
        given["_Unsigned"] = str(given["_Unsigned"]).lower()
    packed = xr.Dataset({"values": ("pixel", stored.ravel(), given)})
    values = xr.decode_cf(packed)["values"].to_numpy().reshape(stored.shape)
    invalid = _outside_valid_range(stored, values, given)
    # xarray compares missing_value only after the conversion to unsigned, so compare it with the stored values too.
    if "_Unsigned" in given and "missing_value" in given:
        invalid |= np.isin(stored, given["missing_value"])
    return np.where(invalid, np.nan, values) if invalid.any() else values


def geometry_from_coordinates(coordinates: Mapping[AxisKind, tuple[Array, str]]) -> FileGeometry:
    """Return the pixel size and the planes' positions that an array's coordinates imply.

    `coordinates` gives the values and their unit for each axis that has any.
    """
    steps = {}
    for axis in (AxisKind.Y, AxisKind.X):
        values, unit = coordinates.get(axis, (np.empty(0), ""))
        if len(values) > 1 and (microns := microns_per_unit(unit)):
            steps[axis] = abs(float(values[-1]) - float(values[0])) / (len(values) - 1) * microns
    positions, unit = coordinates.get(AxisKind.PLANE, (np.empty(0), ""))
    microns = microns_per_unit(unit)
    return FileGeometry(
        width=steps.get(AxisKind.X),
        height=steps.get(AxisKind.Y),
        positions=tuple((np.asarray(positions, float) * (microns or 1)).tolist()),
        positions_in_microns=bool(microns),
    )
