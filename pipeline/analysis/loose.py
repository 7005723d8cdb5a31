"""A dataset's runs one by one, whatever its shape: what each one is, and what it is labelled as."""

import math
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from drapsweep.pipeline.store.results import is_finished
from drapsweep.pipeline.store.run_settings import SETTINGS, TRIAL, RunSettings
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.sweep import ABSENT
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError


def combined(*columns: Array) -> tuple[Array, Array]:
    """A number for each distinct row of the columns, as they first appear; and where each first appears."""
    numbers = np.zeros(len(columns[0]), int)
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        numbers, _ = pd.factorize(numbers * len(values) + codes)
    return numbers, np.unique(numbers, return_index=True)[1]


class DatasetRuns:
    """Each array has a value for each run. The holes that a join or a mask leaves are no runs."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset = dataset
        self.sizes = dict(dataset["status"].sizes)
        status = self.flat(dataset["status"])
        codes, texts = pd.factorize(self.flat(dataset[SETTINGS]))
        is_described = np.isin(codes, [code for code, text in enumerate(texts) if isinstance(text, str) and text])
        is_run = is_described & ~pd.isna(status)
        if not np.isin(status[is_run], list(Status)).all() or is_finished(status[~is_run]).any():
            raise InputError(
                f"The dataset's status and {SETTINGS} no longer agree, as after arithmetic on all its variables: "
                "select and join runs, but leave their values as they are."
            )
        if not is_run.any():
            raise InputError("Every run of this selection is skipped or masked: choose other values.")
        self.index = np.flatnonzero(is_run)  # into the flattened dataset
        self.status = status[is_run].astype(np.int8)
        self.kind, used = pd.factorize(codes[is_run])  # the index into `kinds`
        self.kinds = [RunSettings.read(texts[code]) for code in used]
        self.trial = self.values(TRIAL).astype(np.int64)

    def flat(self, array: xr.DataArray) -> Array:
        """With one axis for all the dataset's places, holes included."""
        variable: Any = array.variable.to_base_variable()
        tail = {each: size for each, size in variable.sizes.items() if each not in self.sizes}
        values = np.asarray(variable.set_dims(self.sizes | tail))
        return values.reshape(math.prod(self.sizes.values()), *tail.values())

    def values(self, name: Hashable) -> Array:
        """Of a variable or a coordinate."""
        return np.asarray(self.flat(self.dataset[name])[self.index])

    def places(self, dimension: Hashable) -> Array:
        places = np.unravel_index(self.index, tuple(self.sizes.values()))
        return np.asarray(places[list(self.sizes).index(dimension)])

    def places_along(self, dimensions: list[Hashable]) -> Array:
        """One number for a place along them all."""
        return combined(np.zeros(len(self.index), int), *map(self.places, dimensions))[0]

    def dimensions_of(self, name: str) -> list[Hashable]:
        """Those along which a coordinate lies, or would if it had not been dropped."""
        found = self.dataset[name].dims if name in self.dataset.coords else (name,)
        return [each for each in found if each in self.sizes]

    @cached_property
    def keys(self) -> list[str]:
        """Those on which some run depends, a group before its parameters."""
        parameters = {key for kind in self.kinds for key in kind.parameters}
        options = [key for key in keys.EXPERIMENT if key not in keys.SELECTORS]
        held = [key for key in options if any(kind.get(key) is not ABSENT for kind in self.kinds)]
        return list(dict.fromkeys([*keys.GROUPS, *held, *sorted(parameters)]))

    @cached_property
    def labelled(self) -> list[str]:
        """The keys that the dataset has a coordinate or a dimension for."""
        by_name = {keys.dimension(key): key for key in self.keys if keys.can_be_swept(key)}
        found = []
        for name in map(str, dict.fromkeys([*self.sizes, *self.dataset.coords])):
            whole, _, place = name.rpartition("_")
            if name in by_name:
                found.append(by_name[name])
            elif whole in by_name and any(kind.owner(f"{by_name[whole]}.{place}") for kind in self.kinds):
                found.append(f"{by_name[whole]}.{place}")
        return found

    @cached_property
    def new_dimensions(self) -> list[Hashable]:
        """Those that the user has made up, to lay studies side by side."""
        ours = {*map(keys.dimension, self.labelled), *self.dimensions_of("trial"), *self.dimensions_of(keys.POINT)}
        return [each for each in self.sizes if each not in ours]
