"""The attributes by which netCDF, HDF5 and Zarr pack values, mark missing ones and state units (the CF conventions)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from drapsweep.pipeline.readers.candidates import Axis, Geometry
from drapsweep.solver.arrays import Array, Mask
from drapsweep.solver.model.units import microns_in

_DECODED_BY_XARRAY = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_LIMITS = ("valid_range", "valid_min", "valid_max")
# What netCDF leaves where nothing was written, by the kind and the bytes of the type. It has none for single bytes.
DEFAULT_FILLS = {
    ("i", 2): -32767,
    ("u", 2): 65535,
    ("i", 4): -2147483647,
    ("u", 4): 4294967295,
    ("f", 4): 15 * 2.0**119,
    ("f", 8): 15 * 2.0**119,
}


def plain_value(value: Any) -> Any:
    """Return an attribute as text or a scalar, where HDF5 holds it as bytes or as an array of one element."""
    if isinstance(value, np.ndarray | list) and np.size(value) == 1:
        value = np.ravel(value)[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def unit_in(attributes: Mapping[str, Any]) -> str:
    """Return the unit that an array's attributes state, or an empty text."""
    names = [name for name in ("units", "unit", "Units", "Unit", "BUNIT") if name in attributes]
    return str(plain_value(attributes[names[0]])).strip() if names else ""


def _invalid(stored: Array, values: Array, attributes: dict[str, Any]) -> Mask:
    """Return the pixels outside the valid range, which xarray does not apply."""
    lowest, highest = attributes.get("valid_range", (attributes.get("valid_min"), attributes.get("valid_max")))
    is_packed = "scale_factor" in attributes or "add_offset" in attributes
    invalid = np.zeros(stored.shape, bool)
    for limit, is_beyond in ((lowest, np.less), (highest, np.greater)):
        if limit is None:
            continue
        limit = np.asarray(limit)
        compared = stored
        if is_packed and limit.dtype.kind == "f" and stored.dtype.kind != "f":
            compared = values  # a limit of another type than the stored one is on the unpacked values
        elif attributes.get("_Unsigned") == "true" and stored.dtype.kind == "i":
            compared = stored.astype(f"u{stored.itemsize}")
            limit = limit.astype(compared.dtype)
        invalid |= is_beyond(compared, limit)
    return invalid


def decode(stored: Array, attributes: Mapping[str, Any], default_fill: float | None = None) -> Array:
    """Return stored · scale_factor + add_offset, with NaN for each missing or invalid value.

    `default_fill` marks missing values if the attributes have no `_FillValue`.
    """
    given = {name: plain_value(attributes[name]) for name in (*_DECODED_BY_XARRAY, *_LIMITS) if name in attributes}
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
    invalid = _invalid(stored, values, given)
    if "_Unsigned" in given and "missing_value" in given:  # xarray compares that one after the change of sign
        invalid |= np.isin(stored, given["missing_value"])
    return np.where(invalid, np.nan, values) if invalid.any() else values


def geometry_of(coordinates: Mapping[Axis, tuple[Array, str]]) -> Geometry:
    """Return what the coordinates of an array's axes, each with its unit, say of its pixels and planes."""
    steps = {}
    for axis in (Axis.Y, Axis.X):
        values, unit = coordinates.get(axis, (np.empty(0), ""))
        if len(values) > 1 and (microns := microns_in(unit)):
            steps[axis] = abs(float(values[-1]) - float(values[0])) / (len(values) - 1) * microns
    positions, unit = coordinates.get(Axis.PLANE, (np.empty(0), ""))
    microns = microns_in(unit)
    return Geometry(
        width=steps.get(Axis.X),
        height=steps.get(Axis.Y),
        positions=tuple((np.asarray(positions, float) * (microns or 1)).tolist()),
        positions_in_microns=bool(microns),
    )
