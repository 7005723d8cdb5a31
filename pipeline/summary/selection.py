"""Picking part of a study by its keys, as typed."""

from collections.abc import Collection, Mapping

import xarray as xr

from drapsweep.pipeline.config.expressions import parse_value
from drapsweep.pipeline.config.keys import dimension
from drapsweep.pipeline.config.sweep import Sweep
from drapsweep.pipeline.config.values import inferred, shown
from drapsweep.solver.errors import InputError, suggestion


def axis_named(sweep: Sweep, name: str) -> str | None:
    """The axis with that key or dimension name."""
    return next((key for key in sweep.axes if name in (key, dimension(key))), None)


def _places(key: str, text: str, values: list[object]) -> list[int]:
    known = {shown(value): place for place, value in enumerate(values)}
    known = {name.lower(): place for name, place in known.items()} | known
    parsed, swept = (text, False) if text in known else parse_value(key, text)
    wanted = [shown(inferred(value)) for value in (parsed if swept and isinstance(parsed, list) else [parsed])]
    for name in wanted:
        if name not in known and name.lower() not in known:
            held = ", ".join(map(shown, values)) if len(values) <= 20 else f"{shown(values[0])} to {shown(values[-1])}"
            raise InputError(f"{key}={name} is not in the study, which has {held}: choose from those.")
    return sorted({known[name if name in known else name.lower()] for name in wanted})


def selected(dataset: xr.Dataset, wanted: Mapping[str, str], other_keys: Collection[str] = ()) -> xr.Dataset:
    """A fixed key may be named too, with its value. `other_keys` are the command's own, for suggestions."""
    sweep = Sweep.from_json(dataset.attrs["sweep"])
    for name, text in wanted.items():
        if name == "trial":
            dataset = dataset.isel(trial=_places(name, text, list(range(sweep.trials))))
        elif key := axis_named(sweep, name):
            dataset = dataset.isel({dimension(key): _places(key, text, sweep.axes[key])})
        elif (name in sweep.fixed or name == "relaxation" or name.partition(".")[0] in sweep.choices) and (
            values := sweep.values(name)
        ):
            _places(name, text, values)
        else:
            raise InputError(
                f"{name} is not a key here (in {name}={text}). {suggestion(name, [*other_keys, *sweep.axes, 'trial'])}"
            )
    return dataset
