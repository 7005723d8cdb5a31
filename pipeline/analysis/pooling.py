"""A flat list of a dataset's runs, whatever its shape, and the checks that they can be pooled as one study.

The dataset may have been joined from several studies, or masked. Its runs can be pooled if none of them counts twice,
and if runs with different settings have different coordinate labels. Each run's true settings come from the variable
`run_settings`.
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
from drapsweep.pipeline.study.differences import Difference, StatedValue, find_differences
from drapsweep.pipeline.study.effects import INSTRUMENT, TERMS, default_terms
from drapsweep.pipeline.study.sweep import ABSENT, parameters_in
from drapsweep.pipeline.study.units import iter_numbers
from drapsweep.pipeline.study.values import Value, format_value
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError


def factorize_rows(*columns: Array) -> tuple[Array, Array]:
    """Number the distinct rows of the columns, in order of first appearance.

    Return each row's number, and the index of the first row that has each number.
    """
    numbers = np.zeros(len(columns[0]), int)
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        numbers, _ = pd.factorize(numbers * len(values) + codes)
    return numbers, np.unique(numbers, return_index=True)[1]


class DatasetRuns:
    """The runs of a dataset of any shape, as flat arrays with a value for each run.

    The holes that a join or a mask leaves in the dataset do not count as runs.

    Attributes:
        sizes: the size of each dimension that runs lie along.
        flat_index: each run's index in the flattened dataset.
        distinct_settings: the `RunSettings` that occur, each of them once.
        settings_index: each run's index into `distinct_settings`.
        trial: the number of the trial that each run really is, whatever its label.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset = dataset
        self.sizes = dict(dataset["status"].sizes)
        status = self.flatten(dataset["status"])
        codes, texts = pd.factorize(self.flatten(dataset[SETTINGS]))
        is_described = np.isin(codes, [code for code, text in enumerate(texts) if isinstance(text, str) and text])
        is_run = is_described & ~pd.isna(status)
        if not np.isin(status[is_run], list(Status)).all() or is_finished(status[~is_run]).any():
            raise InputError(
                f"The dataset's status and {SETTINGS} no longer agree, as happens after arithmetic on all its "
                "variables. You may select and join runs, but leave their values as they are."
            )
        if not is_run.any():
            raise InputError("Every run of this selection is skipped or masked: choose other values.")
        self.flat_index = np.flatnonzero(is_run)
        self.status = status[is_run].astype(np.int8)
        self.settings_index, used = pd.factorize(codes[is_run])
        self.distinct_settings = [RunSettings.from_json(texts[code]) for code in used]
        self.trial = self.values(TRIAL).astype(np.int64)

    def flatten(self, array: xr.DataArray) -> Array:
        """Return the array broadcast over the runs' dimensions, with those flattened into its first axis.

        The holes are included. Any other dimensions of the array follow the first axis.
        """
        variable: Any = array.variable.to_base_variable()
        tail = {each: size for each, size in variable.sizes.items() if each not in self.sizes}
        values = np.asarray(variable.set_dims(self.sizes | tail))
        return values.reshape(math.prod(self.sizes.values()), *tail.values())

    def values(self, name: Hashable) -> Array:
        """Return each run's value of a variable or a coordinate."""
        return np.asarray(self.flatten(self.dataset[name])[self.flat_index])

    def indices_along(self, dimension: Hashable) -> Array:
        """Return each run's index along one dimension of the dataset."""
        indices = np.unravel_index(self.flat_index, tuple(self.sizes.values()))
        return np.asarray(indices[list(self.sizes).index(dimension)])

    def number_positions(self, dimensions: list[Hashable]) -> Array:
        """Return a number for each run, which is equal for runs at the same position along all these dimensions."""
        return factorize_rows(np.zeros(len(self.flat_index), int), *map(self.indices_along, dimensions))[0]

    def dimensions_of(self, name: str) -> list[Hashable]:
        """Return the dimensions along which a coordinate lies, or would lie if it had not been dropped."""
        dimensions = self.dataset[name].dims if name in self.dataset.coords else (name,)
        return [each for each in dimensions if each in self.sizes]

    @cached_property
    def keys(self) -> list[str]:
        """The config keys on which some run depends. A group, such as `algorithm`, comes before its parameters."""
        parameters = {key for settings in self.distinct_settings for key in settings.parameters}
        options = [key for key in keys.EXPERIMENT_KEYS if key not in keys.VARIABLE_SELECTORS]
        used_options = [
            key for key in options if any(settings.get(key) is not ABSENT for settings in self.distinct_settings)
        ]
        return list(dict.fromkeys([*keys.GROUPS, *used_options, *sorted(parameters)]))

    @cached_property
    def labelled_keys(self) -> list[str]:
        """The config keys for which the dataset has a coordinate or a dimension.

        They include the keys of list elements, such as `diversity.defocus.0` for the coordinate `diversity_defocus_0`.
        """
        by_name = {keys.dimension_name(key): key for key in self.keys if keys.can_be_swept(key)}
        labelled = []
        for name in map(str, dict.fromkeys([*self.sizes, *self.dataset.coords])):
            list_name, _, element = name.rpartition("_")
            if name in by_name:
                labelled.append(by_name[name])
            elif list_name in by_name and any(
                settings.owner(f"{by_name[list_name]}.{element}") for settings in self.distinct_settings
            ):
                labelled.append(f"{by_name[list_name]}.{element}")
        return labelled

    @cached_property
    def new_dimensions(self) -> list[Hashable]:
        """The dimensions that are neither a key's nor the trials', such as "study" in `xr.concat([a, b], "study")`."""
        known = {
            *map(keys.dimension_name, self.labelled_keys),
            *self.dimensions_of("trial"),
            *self.dimensions_of(keys.POINT),
        }
        return [each for each in self.sizes if each not in known]


SEED = "seed"
_SIDE_BY_SIDE = 'join the studies along a new dimension, as in xr.concat([a, b], "study", join="outer")'


def _definitions(settings: RunSettings) -> Iterator[StatedValue]:
    """Yield what each name in a run's settings stands for: the user's code and files, the choices and the metrics."""
    for name, source in settings.sources.items():
        yield StatedValue("", name, source, "source")
    for group, choice in settings.choices.items():
        yield StatedValue("", f"{group}={choice.name}", [choice.function, choice.is_built_in])
    for name, metric in settings.metrics.items():
        yield StatedValue("", f"{keys.METRIC}={name}", [metric.function, metric.parameters, metric.better])


def check_code(runs: DatasetRuns) -> None:
    """Raise InputError if one name stands for different code, or for different files, in different runs."""
    for difference in find_differences(each for settings in runs.distinct_settings for each in _definitions(settings)):
        raise InputError(
            f"The dataset has runs from two versions of {difference.key}. Its source differs between the studies that "
            "were joined, so their results must not mix. Run one version under another name, or summarise each study "
            "by itself."
        )


def find_units(runs: DatasetRuns) -> dict[str, str]:
    """Return the units of the pooled study. Raise InputError if a key has different units in different runs."""
    units = dict(sorted(item for settings in runs.distinct_settings for item in settings.units.items()))
    for settings in runs.distinct_settings:
        for key, unit in units.items():
            if settings.units.get(key) != unit and any(iter_numbers(settings.get(key))):
                raise InputError(
                    f"The dataset has {key} in {unit} for some runs, but not for all, so its labels cannot be "
                    "compared. Give the key the same unit in each study, or summarise each study by itself."
                )
    return units


def _value_without_elements(settings: RunSettings, key: str, elements: list[str]) -> Value:
    """Return a run's value of `key`. In a list, the `elements` that have coordinates of their own are set to None."""
    choice = settings.owner(key)
    if choice is None or not elements:
        return settings.get(key)
    without_elements = choice.with_values(parameters_in(keys.group_name(key), dict.fromkeys(elements)))
    return without_elements.get(keys.parameter_name(key))


class _SettingDifferences:
    """A search for settings that differ between runs at the same position along some dimensions.

    With no dimensions, all the runs are compared. A parameter may have different values in different choices, as
    `relaxation` may in two algorithms.
    """

    def __init__(self, runs: DatasetRuns, dimensions: list[Hashable]) -> None:
        positions = runs.number_positions(dimensions)
        _, firsts = factorize_rows(positions, runs.settings_index)
        self._settings_by_position = [
            (positions[run], runs.distinct_settings[runs.settings_index[run]]) for run in firsts
        ]
        self._elements = list(filter(keys.is_element, runs.labelled_keys))

    def find(self, key: str) -> Difference | None:
        """Return the first difference in `key` between two runs at the same position, or None if there is none."""
        if key == TERMS and all(
            each.get(key)
            in (ABSENT, default_terms(each.choices["algorithm"], fits_instrument=each.get(INSTRUMENT) is True))
            for _, each in self._settings_by_position
        ):
            return None  # Its default depends on the algorithm.
        stated_values = []
        for position, settings in self._settings_by_position:
            owner = settings.owner(key)
            value = _value_without_elements(settings, key, self._elements)
            if value is not ABSENT:
                stated_values.append(StatedValue("", key, value, (position, owner and owner.name)))
        return next(find_differences(stated_values), None)


def _unlabelled_error(key: str, one: Value, other: Value) -> InputError:
    """Return the error for runs that differ in a key for which the dataset has no labels."""
    harm = "The tables would pool or compare runs that are not alike."
    if not keys.is_method_key(key):
        harm = "The tables would treat different stacks as the same stack."
    fix = f"Sweep {key} in one study. Or {_SIDE_BY_SIDE}, which gives {key} a column."
    if key == SEED:
        fix = f'For more trials, join the studies along "trial". To keep them apart, {_SIDE_BY_SIDE}.'
    if not keys.can_be_swept(key):
        harm = f"A study can have only one value of {key}."
        fix = "Summarise each study by itself."
    return InputError(
        f"The dataset has runs with {key}={format_value(one)} and with {key}={format_value(other)}, and no label tells "
        f"them apart. {harm} {fix}"
    )


def find_axis_keys(runs: DatasetRuns) -> list[str]:
    """Return the keys that the pooled study sweeps: those with labels, and those that differ along a new dimension.

    Raise InputError if runs differ in any other key. The exception is the seed, which may differ from trial to trial.
    """
    anywhere = _SettingDifferences(runs, [])
    within_parts = _SettingDifferences(runs, runs.new_dimensions)
    swept = list(runs.labelled_keys)
    for key in runs.keys:
        difference = None if key in runs.labelled_keys else anywhere.find(key)
        if difference is None:
            continue
        if keys.can_be_swept(key):
            difference = within_parts.find(key)
        if difference is None:  # the key differs only between the joined studies, so it becomes an axis
            swept.append(key)
            continue
        if key == SEED:  # seeds that differ only from trial to trial just give more trials
            difference = _SettingDifferences(runs, runs.new_dimensions + runs.dimensions_of("trial")).find(key)
        if difference:
            raise _unlabelled_error(key, difference.one.value, difference.other.value)
    return sorted(swept, key=keys.sort_key)


def _may_repeat_cells(runs: DatasetRuns, dimension: Hashable) -> bool:
    """Return whether the same run may appear several times along the dimension, and still count only once.

    That is so along `point`, and along a key's dimension whose labels are unique. For example, the algorithm `ap` has
    no relaxation, so its runs appear at every value of `relaxation`.
    """
    if dimension in runs.dimensions_of(keys.POINT):
        return True
    name = str(dimension)
    group = keys.group_name(name.replace("_", ".", 1))
    is_key = name in map(keys.dimension_name, keys.KEYS) or group in keys.ALL_GROUPS
    return is_key and (name not in runs.dataset.indexes or runs.dataset.indexes[name].is_unique)


def _repeated_run_error(runs: DatasetRuns, dimension: Hashable, run: int) -> InputError:
    """Return the error for a run that appears more than once along a dimension."""
    if dimension in runs.dimensions_of("trial"):
        return InputError(
            f"The dataset's trials repeat: a run of trial {runs.trial[run]} is there twice, with the same seed, and "
            "would count as two. Keep each trial once. For more runs, raise trials, or join a study that has another "
            "seed or first_trial."
        )
    if dimension in runs.new_dimensions:
        return InputError(
            f"The dataset's runs repeat along its dimension {dimension}, and would count twice. Select one index along "
            f"that dimension, as with .isel({dimension}=0)."
        )
    return InputError(
        f"The dataset's values of {dimension} repeat ({dimension}={runs.values(dimension)[run]} is there more than "
        f"once), so its runs would count twice. Keep each value once, as with .drop_duplicates({dimension!r})."
    )


def check_no_duplicates(runs: DatasetRuns, identities: Array) -> None:
    """Raise InputError if a finished run appears more than once in a way that would make it count twice.

    `identities` has a number for each run, which is equal for runs with the same settings on the same stack.
    """
    finished = np.flatnonzero(is_finished(runs.status))
    identity_numbers, firsts = factorize_rows(identities[finished])
    for dimension in runs.sizes:
        indices = runs.indices_along(dimension)[finished]
        is_repeat = indices != indices[firsts][identity_numbers]
        if is_repeat.any() and not _may_repeat_cells(runs, dimension):
            raise _repeated_run_error(runs, dimension, finished[is_repeat][0])
