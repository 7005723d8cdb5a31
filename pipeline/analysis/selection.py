"""Picking part of a study by its keys, as typed."""

from collections.abc import Collection, Sequence

import numpy as np
import xarray as xr

from drapsweep.pipeline.analysis.names import value_name
from drapsweep.pipeline.config.parse.arguments import Setting
from drapsweep.pipeline.config.parse.catalogue import swept_key_suggestion
from drapsweep.pipeline.config.parse.coercion import inferred
from drapsweep.pipeline.config.parse.expressions import parse_value
from drapsweep.pipeline.store.formats import sweep_of
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import Value, abridged, distinct, format_value, is_number
from drapsweep.solver.errors import InputError


def axis_named(sweep: Sweep, name: str) -> str | None:
    """The axis with that key or dimension name."""
    return next((key for key in sweep.axes if name in (key, keys.dimension(key))), None)


def _wanted(setting: Setting, names: list[str]) -> list[str]:
    """The setting's values as text. A list is several, unless the study's values are lists."""
    if setting.text in names:
        return [setting.text]
    parsed, _ = parse_value(setting.key, setting.text)
    of_lists = any(name.startswith("[") for name in names)
    if not isinstance(parsed, list) or (of_lists and not any(isinstance(item, list) for item in parsed)):
        parsed = [parsed]
    return [format_value(inferred(value)) for value in parsed]


def _places_within(setting: Setting, values: list[Value]) -> list[int]:
    span, _ = parse_value(setting.key, setting.text)
    is_span = isinstance(span, Span)
    places = [
        place for place, value in enumerate(values) if is_span and is_number(value) and span.low <= value <= span.high
    ]
    if not places:
        raise InputError(f"{setting} holds no value of the study, which has {abridged(distinct(values))}: widen it.")
    return places


def _places(setting: Setting, values: list[Value]) -> list[int]:
    """Where the setting's values lie. One may be written in another case, or as short as a table has it."""
    if "interval(" in setting.text:
        return _places_within(setting, values)
    exact = list(map(format_value, values))
    loose = [value_name(value).lower() for value in values]
    places = set()
    for text in _wanted(setting, exact):
        found = [place for place, name in enumerate(exact) if name == text]
        found = found or [place for place, name in enumerate(loose) if name == text.lower()]
        if not found:
            raise InputError(
                f"{setting.key}={text} is not in the study, which has {abridged(distinct(values))}: choose from those."
            )
        places.update(found)
    return sorted(places)


def selected(dataset: xr.Dataset, settings: Sequence[Setting], other_keys: Collection[str] = ()) -> xr.Dataset:
    """A fixed key may be named too, with its value. `other_keys` are the command's own, for suggestions."""
    sweep = sweep_of(dataset.attrs)
    numbered = [name for name in ("trial", keys.POINT) if name in dataset.coords]
    kept: dict[str, list[int]] = {}
    for setting in settings:
        key = axis_named(sweep, setting.key)
        if key or setting.key in numbered:
            coordinate = dataset[keys.dimension(key or setting.key)]
            places = _places(setting, np.atleast_1d(coordinate.values).tolist())
            for dimension in map(str, coordinate.dims):
                kept[dimension] = [place for place in kept.get(dimension, places) if place in places]
        elif values := sweep.values(setting.key):
            _places(setting, values)
        else:
            hint = swept_key_suggestion(setting.key, [*other_keys, *sweep.axes, *numbered])
            raise InputError(f"{setting.key} is not a key here (in {setting}). {hint}")
    if kept.get(keys.POINT) == []:
        together = [
            str(each) for each in settings if axis_named(sweep, each.key) in sweep.zipped or each.key == keys.POINT
        ]
        raise InputError(f"No point of the study has {' and '.join(together)}: those keys are zipped, so give one.")
    return dataset.isel(kept)
