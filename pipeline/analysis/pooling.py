"""A dataset's runs one by one, whatever its shape, and the checks that they can be pooled as one study.

No run may count twice, and no label may hide a difference.
"""

import math
from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from drapsweep.pipeline.store.results import is_finished
from drapsweep.pipeline.store.run_settings import SETTINGS, TRIAL, RunSettings
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.differences import Claim, Difference, disagreements
from drapsweep.pipeline.study.sweep import ABSENT, parameters_in
from drapsweep.pipeline.study.values import Value, format_value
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


SEED = "seed"
_SIDE_BY_SIDE = 'join the studies along a new dimension, as in xr.concat([a, b], "study", join="outer")'


def _definitions(kind: RunSettings) -> Iterator[Claim]:
    for name, source in kind.sources.items():
        yield Claim("", name, source, "source")
    for group, choice in kind.choices.items():
        yield Claim("", f"{group}={choice.name}", [choice.function, choice.is_ours])
    for name, metric in kind.metrics.items():
        yield Claim("", f"{keys.METRIC}={name}", [metric.function, metric.parameters, metric.better])


def check_code(runs: DatasetRuns) -> None:
    """Refuse runs in which one name stands for different code, or for different files."""
    for difference in disagreements(claim for kind in runs.kinds for claim in _definitions(kind)):
        raise InputError(
            f"The dataset has runs from two versions of {difference.key}: its source differs between the studies that "
            "were joined, and their results must not mix. Run one under another name, or summarise each by itself."
        )


def _own_value(kind: RunSettings, key: str, elements: list[str]) -> Value:
    """Of a list, without the elements that have labels of their own."""
    choice = kind.owner(key)
    if choice is None or not elements:
        return kind.get(key)
    blanked = choice.with_values(parameters_in(keys.group_of(key), dict.fromkeys(elements)))
    return blanked.get(keys.parameter_of(key))


class _Differences:
    """Among the runs at each of some places. A parameter may differ from one choice to the next."""

    def __init__(self, runs: DatasetRuns, dimensions: list[Hashable]) -> None:
        places = runs.places_along(dimensions)
        _, firsts = combined(places, runs.kind)
        self._found = [(places[run], runs.kinds[runs.kind[run]]) for run in firsts]
        self._elements = list(filter(keys.is_element, runs.labelled))

    def of(self, key: str) -> Difference | None:
        claims = []
        for place, kind in self._found:
            owner = kind.owner(key)
            value = _own_value(kind, key, self._elements)
            if value is not ABSENT:
                claims.append(Claim("", key, value, (place, owner and owner.name)))
        return next(disagreements(claims), None)


def _unlabelled(key: str, one: Value, other: Value) -> InputError:
    harm = "so its tables would pool or compare unlike runs"
    if not keys.is_method(key):
        harm = "so its tables would take different stacks for the same"
    fix = f"Sweep {key} in one study; or {_SIDE_BY_SIDE}, which gives it a column."
    if key == SEED:
        fix = f'For more trials, join the studies along "trial". To keep them apart, {_SIDE_BY_SIDE}.'
    if not keys.can_be_swept(key):
        harm = "which a study has only one of"
        fix = "Summarise each study by itself."
    return InputError(
        f"The dataset has runs with {key}={format_value(one)} and with {key}={format_value(other)}, and no label tells "
        f"them apart, {harm}. {fix}"
    )


def axis_keys(runs: DatasetRuns) -> list[str]:
    """The keys that have labels, and those that differ along a new dimension. Seeds may differ from trial to trial."""
    anywhere = _Differences(runs, [])
    within_parts = _Differences(runs, runs.new_dimensions)
    found = list(runs.labelled)
    for key in runs.keys:
        difference = None if key in runs.labelled else anywhere.of(key)
        if difference is None:
            continue
        if keys.can_be_swept(key):
            difference = within_parts.of(key)
        if difference is None:
            found.append(key)
            continue
        if key == SEED:
            difference = _Differences(runs, runs.new_dimensions + runs.dimensions_of("trial")).of(key)
        if difference:
            raise _unlabelled(key, difference.one.value, difference.other.value)
    return sorted(found, key=keys.rank)


def _may_repeat_cells(runs: DatasetRuns, dimension: Hashable) -> bool:
    """AP stands at every relaxation, and counts once."""
    if dimension in runs.dimensions_of(keys.POINT):
        return True
    name = str(dimension)
    is_key = name in map(keys.dimension, keys.KEYS) or keys.group_of(name.replace("_", ".", 1)) in keys.GROUPS
    return is_key and (name not in runs.dataset.indexes or runs.dataset.indexes[name].is_unique)


def _repeated(runs: DatasetRuns, dimension: Hashable, run: int) -> InputError:
    if dimension in runs.dimensions_of("trial"):
        return InputError(
            f"The dataset's trials repeat: a run of trial {runs.trial[run]} is there twice, with the same seed, and "
            "would count as two. Keep each once; for more runs, raise trials, or join a study that has another seed "
            "or first_trial."
        )
    if dimension in runs.new_dimensions:
        return InputError(
            f"The dataset's runs repeat along its dimension {dimension}, and would count twice: take one place along "
            f"it, as with .isel({dimension}=0)."
        )
    return InputError(
        f"The dataset's values of {dimension} repeat ({dimension}={runs.values(dimension)[run]} is there more than "
        f"once), so its runs would count twice. Keep each once, as with .drop_duplicates({dimension!r})."
    )


def check_once(runs: DatasetRuns, identities: Array) -> None:
    """`identities` are equal for runs of the same settings on the same stack."""
    finished = np.flatnonzero(is_finished(runs.status))
    alike, firsts = combined(identities[finished])
    for dimension in runs.sizes:
        places = runs.places(dimension)[finished]
        again = places != places[firsts][alike]
        if again.any() and not _may_repeat_cells(runs, dimension):
            raise _repeated(runs, dimension, finished[again][0])
