"""The selection of part of a study's dataset by command-line arguments, such as `noise.snr_db=10,20`."""

from collections.abc import Collection, Sequence

import numpy as np
import xarray as xr

from drapsweep.pipeline.analysis.datasets import store_labels
from drapsweep.pipeline.analysis.display_names import value_name
from drapsweep.pipeline.config.parse.arguments import Setting
from drapsweep.pipeline.config.parse.catalogue import swept_key_suggestion
from drapsweep.pipeline.config.parse.coercion import infer_types
from drapsweep.pipeline.config.parse.expressions import parse_value
from drapsweep.pipeline.config.parse.quantities import parse_quantity
from drapsweep.pipeline.store.formats import read_sweep
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.units import RADIANS, unit_in, with_unit
from drapsweep.pipeline.study.values import (
    Value,
    axis_labels,
    distinct,
    format_abridged,
    format_value,
    is_number,
    map_strings,
)
from drapsweep.solver.errors import InputError

_MAX_LISTED = 3


def find_axis(sweep: Sweep, name: str) -> str | None:
    """Return the swept key that has this name, or whose dimension has it. Return None if there is no such key."""
    return next((key for key in sweep.axes if name in (key, keys.dimension_name(key))), None)


def _check_unit(key: str, value: Value, unit: str) -> None:
    """Raise InputError if a value has another unit than the `unit` in which the study has the key."""
    if unit_in(value) not in ("", unit or RADIANS):
        raise InputError(
            f"{key}={with_unit(value)} is not in the study, which has that key in {unit or RADIANS}: use that unit."
        )


def _read_number(key: str, text: str, unit: str) -> Value:
    """Return a text such as "50nm" as a number, and any other text as it is."""
    number = parse_quantity(key, text)
    _check_unit(key, number, unit)
    return text if number is None else number


def _requested_values(setting: Setting, names: list[str], unit: str) -> list[str]:
    """Return the values that an argument asks for, as text. `names` are the study's own values, as text.

    A list means several values, unless the study's values are themselves lists.
    """
    if setting.text in names:
        return [setting.text]
    parsed, _ = parse_value(setting.key, setting.text)
    values_are_lists = any(name.startswith("[") for name in names)
    if not isinstance(parsed, list) or (values_are_lists and not any(isinstance(item, list) for item in parsed)):
        parsed = [parsed]
    numbers = map_strings(parsed, lambda text: _read_number(setting.key, text, unit))
    return [format_value(infer_types(value)) for value in numbers]


def _indices_in_interval(setting: Setting, values: list[Value], unit: str) -> list[int]:
    """Return the indices of the values that lie in the argument's interval. Raise InputError if there are none."""
    span, _ = parse_value(setting.key, setting.text)
    is_span = isinstance(span, Span)
    _check_unit(setting.key, is_span and span.high, unit)
    indices = [
        index for index, value in enumerate(values) if is_span and is_number(value) and span.low <= value <= span.high
    ]
    if not indices:
        raise InputError(
            f"{setting} holds no value of the study, which has {format_abridged(distinct(values))}. Widen the interval."
        )
    return indices


def _find_indices(setting: Setting, values: list[Value], unit: str) -> list[int]:
    """Return the indices of the values that an argument asks for, in its order.

    If a value has no exact match, it may be written in another letter case, or shortened as the tables print it. Raise
    InputError if the study lacks one of the values.
    """
    if "interval(" in setting.text:
        return _indices_in_interval(setting, values, unit)
    exact = list(map(format_value, values))
    loose = [value_name(value).lower() for value in values]
    indices = []
    for text in _requested_values(setting, exact, unit):
        matches = [index for index, name in enumerate(exact) if name == text]
        matches = matches or [index for index, name in enumerate(loose) if name == text.lower()]
        if not matches:
            raise InputError(
                f"{setting.key}={text} is not in the study, which has {format_abridged(distinct(values))}: choose from "
                "those."
            )
        indices += matches
    return list(dict.fromkeys(indices))


def select_runs(dataset: xr.Dataset, settings: Sequence[Setting], other_keys: Collection[str] = ()) -> xr.Dataset:
    """Return the part of the dataset that the `key=value` arguments select.

    They may name a swept key, `trial` or `point`. They may also name a fixed key, if they give the value that it has.
    `other_keys` are the command's own keys, which are used only to suggest a correction for an unknown key.
    """
    sweep = read_sweep(dataset.attrs)
    numbered = [name for name in ("trial", keys.POINT) if name in dataset.coords]
    kept: dict[str, list[int]] = {}
    for setting in settings:
        key = find_axis(sweep, setting.key)
        if key or setting.key in numbered:
            coordinate = dataset[keys.dimension_name(key or setting.key)]
            named = Setting(key, setting.text) if key else setting
            indices = _find_indices(named, np.atleast_1d(coordinate.values).tolist(), sweep.unit(named.key))
            # The tests take the trials in order, and the first zipped point may be a baseline.
            if key is None or (key in sweep.zipped and key != "algorithm"):
                indices.sort()
            for dimension in map(str, coordinate.dims):
                kept[dimension] = [index for index in kept.get(dimension, indices) if index in indices]
        elif values := sweep.values(setting.key):
            # This selects nothing, but raises InputError unless the fixed key has this value.
            _find_indices(setting, values, sweep.unit(setting.key))
        else:
            hint = swept_key_suggestion(setting.key, [*other_keys, *sweep.axes, *numbered])
            raise InputError(f"{setting.key} is not a key here (in {setting}). {hint}")
    if kept.get(keys.POINT) == []:
        together = [
            str(each) for each in settings if find_axis(sweep, each.key) in sweep.zipped or each.key == keys.POINT
        ]
        raise InputError(
            f"No point of the study has {' and '.join(together)}. Those keys are zipped, so they change together: "
            "give only one of them."
        )
    return dataset.isel(kept)


def order_algorithms(dataset: xr.Dataset, first: Sequence[str]) -> xr.Dataset:
    """Return the dataset with the algorithms `first` in front of the others, and in that order."""
    if "algorithm" not in dataset.coords:
        return dataset
    (dimension,) = dataset["algorithm"].dims
    places = [first.index(name) if name in first else len(first) for name in dataset["algorithm"].values.tolist()]
    return dataset.isel({dimension: np.argsort(places, kind="stable")})


def describe_selection(dataset: xr.Dataset) -> list[str]:
    """Return an argument, such as "noise.snr_db=10,20", for each dimension of which the dataset has only a part.

    The list is empty for a whole study, and for a join, whose attributes describe all that it has.
    """
    arguments = []
    for name, stored in store_labels(sweep := read_sweep(dataset.attrs)).items():
        kept = dataset[name].values.tolist()
        if set(kept) == stored:
            continue
        if name == keys.POINT:
            arguments.append(_describe_points(sweep, kept))
        else:
            arguments.append(_format_argument(find_axis(sweep, name) or name, kept))
    return arguments


def _describe_points(sweep: Sweep, points: list[int]) -> str:
    """Return an argument that selects these zipped points: by the values of one key if it can, and else by number."""
    for key in sweep.zipped:
        labels = axis_labels(sweep.axes[key])
        values = [labels[point] for point in points]
        if key not in sweep.intervals and sum(label in values for label in labels) == len(points):
            return _format_argument(key, values)
    return _format_argument(keys.POINT, points)


def _format_argument(key: str, values: list[Value]) -> str:
    """Return `key=a,b,c`, or `key=range(a,b)` for more than a few consecutive whole numbers."""
    values = distinct(values)
    are_whole = len(values) > _MAX_LISTED and all(isinstance(each, int) for each in values)
    if are_whole and set(np.diff(values)) == {1}:
        return f"{key}=range({values[0]},{values[-1] + 1})"
    return f"{key}={','.join(map(value_name, values))}"
