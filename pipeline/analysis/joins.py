"""The rebuilding of a dataset that xarray has joined or masked, into the layout that one study's store would have.

The labels and attributes of such a dataset cannot be trusted, so each run is placed by its own settings, which the
variable `run_settings` holds. `lay_out_as_store` is the entry point, and `pooling` has the checks.

A store has a dimension for each swept key (an *axis*), and one for the trials. *Zipped* keys change together, and share
the one dimension `point`. A *cell* is one method under one condition, and a *run* is one trial of a cell.
"""

import dataclasses
import logging
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from drapsweep.pipeline.analysis.pooling import (
    SEED,
    DatasetRuns,
    check_code,
    check_no_duplicates,
    factorize_rows,
    find_axis_keys,
    find_units,
)
from drapsweep.pipeline.messages import format_list
from drapsweep.pipeline.store.dataset import coordinate_variables
from drapsweep.pipeline.store.formats import COST_COUNTING_MARKER, add_missing_keys, sweep_attributes, upgrade_choice
from drapsweep.pipeline.store.provenance import Provenance
from drapsweep.pipeline.store.results import is_finished
from drapsweep.pipeline.store.run_settings import SETTINGS, TRIAL
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.cells import NO_CELL, CubeLayout
from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.effects import TERMS
from drapsweep.pipeline.study.settings import StopReason
from drapsweep.pipeline.study.sweep import ABSENT, Sweep, with_swept_parameters
from drapsweep.pipeline.study.union import union
from drapsweep.pipeline.study.values import (
    Value,
    axis_labels,
    distinct,
    format_value,
    hashable,
    is_number,
    sort_if_numeric,
)
from drapsweep.pipeline.study.variables import ITERATION, SOLVED_MARKER, Status
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError


def _has_all_labels(dataset: xr.Dataset, name: str, labels: list[int]) -> bool:
    """Return whether the dataset has an index of this name that holds all the labels, and repeats none."""
    if name not in dataset.indexes:
        return False
    index = dataset.indexes[name]
    return index.is_unique and set(labels) <= set(index)


def normalise_trailing_dimensions(dataset: xr.Dataset, sweep: Sweep) -> xr.Dataset:
    """Sort the dimensions that follow `trial`, such as `iteration`. If one lacks some labels, drop its variables.

    The dropped variables are later read as missing values. Histories are also dropped if `iterations_used` is gone.
    """
    variables = sweep.variables
    for dimension in variables.dimensions:
        name = dimension.name
        labels = list(dimension.labels(sweep))
        along = [each for each in variables.names if dimension in variables[each].dims]
        if not _has_all_labels(dataset, name, labels) or (dimension is ITERATION and "iterations_used" not in dataset):
            dataset = dataset.drop_vars(along, errors="ignore")
        elif dataset[name].values.tolist()[: len(labels)] != labels:
            dataset = dataset.sortby(name)
    return dataset


log = logging.getLogger(__name__)

_MAX_GRID_RATIO = 16  # runs that would fill less than 1/16 of their grid are laid out as zipped points instead


class _JoinedAxis(NamedTuple):
    """The values that the runs have for one swept key, and which of those values each run has."""

    values: list[Value]
    indices: Array  # each run's index into `values`


def _mislabelled_error(key: str, label: Value, actual: Value) -> InputError:
    """Return the error for a run whose coordinate label is not the value that it ran with."""
    return InputError(
        f"The dataset labels a run {key}={format_value(label)}, but it ran with {key}={format_value(actual)}. Keep "
        f"each study's own labels. If a study did not sweep {key}, give it its label before you join it: "
        f".expand_dims({keys.dimension_name(key)}=[{axis_labels([actual])[0]!r}])."
    )


def _resolve_axis_value(label: Value, key: str, actual: Value, is_spread: bool) -> Value:
    """Return the value of `key` under which to file a run, given its coordinate `label` and its `actual` value.

    A run that does not depend on the key stays at its label if that is a number, and gets ABSENT otherwise. Raise
    InputError if the label contradicts the run. `is_spread` says that runs with these settings appear under several
    labels.
    """
    if actual is ABSENT:
        return label if is_number(label) and not pd.isna(label) else ABSENT
    if pd.isna(label) or label in (actual, format_value(actual)):
        return actual
    # An algorithm that ran at its own default was joined to a study that sweeps the parameter, and xarray has repeated
    # its runs under every label of that sweep.
    if is_spread and keys.is_algorithm_parameter(key):
        return actual
    raise _mislabelled_error(key, label, actual)


def _build_axis(runs: DatasetRuns, key: str) -> _JoinedAxis:
    """Return the values that the runs have for `key`, and each run's index among those values."""
    name = keys.dimension_name(key)
    labels = runs.values(name) if name in runs.dataset.coords else np.full(len(runs.settings_index), np.nan)
    # Runs with the same settings and the same label get the same value, so resolve each such pair only once.
    pairs, firsts = factorize_rows(runs.settings_index, labels)
    # xarray spreads a dataset that lacks a dimension over all the labels of that dimension.
    is_spread = np.bincount(runs.settings_index[firsts]) > 1
    each_pair = zip(labels[firsts].tolist(), runs.settings_index[firsts], strict=True)
    pair_values = [
        _resolve_axis_value(label, key, runs.distinct_settings[settings_index].get(key), is_spread[settings_index])
        for label, settings_index in each_pair
    ]
    in_order = (
        np.argsort(runs.indices_along(name)[firsts], kind="stable") if name in runs.sizes else range(len(pair_values))
    )
    values = sort_if_numeric(distinct([pair_values[pair] for pair in in_order if pair_values[pair] is not ABSENT]))
    indices = {hashable(value): index for index, value in enumerate(values)}
    # A run whose value is ABSENT does not depend on the key, and goes to index 0.
    return _JoinedAxis(values, np.array([indices.get(hashable(value), 0) for value in pair_values])[pairs])


def _build_flat_sweep(runs: DatasetRuns, axes: dict[str, _JoinedAxis], trials: Array) -> tuple[Sweep, Array]:
    """Return a sweep with all its keys zipped, and the index of each run's point in that sweep.

    The sweep has a point for each combination of values that the runs have.
    """
    along_point = [runs.indices_along(each) for each in runs.dimensions_of(keys.POINT)]
    columns = [np.zeros(len(runs.settings_index), int), *(axis.indices for axis in axes.values())]
    # `order` keeps the dataset's own order of points, if it has any. The zeros are for a sweep without axes.
    order = np.lexsort((*columns[::-1], *along_point))
    points, firsts = factorize_rows(*(column[order] for column in columns))
    fixed: dict[str, Value] = {group: runs.distinct_settings[0].get(group) for group in keys.GROUPS}
    fixed |= {key: value for settings in reversed(runs.distinct_settings) for key, value in settings.options.items()}
    if len({settings.get(TERMS) for settings in runs.distinct_settings} - {ABSENT}) > 1:
        fixed[TERMS] = None  # Unless the key is an axis, each run has the default for its algorithm.
    fixed |= {key: key in runs.dataset for key in keys.VARIABLE_SWITCHES}
    fixed["bound_only"] = all(settings.get("bound_only") for settings in runs.distinct_settings)
    named: dict[str, dict[str, Choice]] = {}
    for settings in runs.distinct_settings:
        for group, choice in settings.choices.items():
            named.setdefault(group, {})[choice.name] = choice
    sweep = Sweep(
        {key: [axis.values[index] for index in axis.indices[order[firsts]]] for key, axis in axes.items()},
        tuple(axes),
        fixed={key: value for key, value in fixed.items() if key not in axes},
        choices={
            group: {
                name: with_swept_parameters(group, upgrade_choice(group, each), axes) for name, each in choices.items()
            }
            for group, choices in named.items()
        },
        trials=len(trials),
        first_trial=int(trials.min()),
        units=find_units(runs),
        fingerprints={name: source for settings in runs.distinct_settings for name, source in settings.sources.items()},
        metrics={name: metric for settings in runs.distinct_settings for name, metric in settings.metrics.items()},
    )
    return add_missing_keys(sweep), points[np.argsort(order)]


def _choose_dimensions(flat: Sweep, runs: DatasetRuns, axes: dict[str, _JoinedAxis]) -> Sweep:
    """Return a sweep of the same cells as `flat`, with the dimensions that the dataset suggests.

    The sweep also gets the runs' intervals, if all the runs have the same ones.
    """
    along = runs.dimensions_of(keys.POINT)
    together = [key for key in flat.axes if along and runs.dimensions_of(keys.dimension_name(key)) == along]
    # "The dataset has" starts any message in which `union` reports a conflict.
    sweep = union({"The dataset has": flat}, max_grid_ratio=_MAX_GRID_RATIO, together=together)
    in_order = {key: axis.values for key, axis in axes.items() if key not in sweep.zipped}
    sweep = dataclasses.replace(sweep, axes=sweep.axes | in_order)
    intervals = runs.distinct_settings[0].design.intervals
    if not (intervals and intervals.keys() <= set(sweep.zipped)):
        return sweep
    if any(settings.design.intervals != intervals for settings in runs.distinct_settings):
        return sweep
    sample = sweep.size(sweep.zipped) if all(settings.design.is_sampled for settings in runs.distinct_settings) else 0
    spans = {key: intervals[key] for key in sweep.zipped if key in intervals}
    return dataclasses.replace(sweep, intervals=spans, sample=sample)


def _index_trials(runs: DatasetRuns, axes: dict[str, _JoinedAxis]) -> tuple[Array, Array]:
    """Return each run's index along the new trial dimension, and the trial number at each index.

    If the runs have several seeds and the seed is not an axis, each seed gets its own indices, so numbers may repeat.
    """
    seeds = np.zeros(len(runs.distinct_settings), int)
    if SEED not in axes:
        seeds, _ = pd.factorize(np.array([settings.get(SEED) for settings in runs.distinct_settings], object))
    numbers, firsts = factorize_rows(seeds[runs.settings_index], runs.trial)
    order = np.lexsort((runs.trial[firsts], seeds[runs.settings_index[firsts]]))
    return np.argsort(order)[numbers], runs.trial[firsts[order]]


def _merge_provenance(runs: DatasetRuns, layout: CubeLayout, cells: Array) -> Provenance:
    """Return the provenance of the rebuilt dataset. `cells` has the index of each run's cell.

    If any joined study was raced or stopped itself, the provenance says so, and the statistics then allow for that.
    """
    recorded = Provenance.from_attributes(runs.dataset.attrs)
    race = max((settings.design for settings in runs.distinct_settings), key=lambda design: design.raced_trials)
    provenance = Provenance(
        label=recorded.label,
        folders=recorded.folders,
        metric=recorded.metric,
        unit=recorded.unit,
        raced_axes=race.raced_axes,
        raced_trials=race.raced_trials,
        raced_separately=any(settings.design.raced_separately for settings in runs.distinct_settings) or None,
    )
    done = runs.status == Status.DONE
    if SOLVED_MARKER in runs.dataset and (
        SOLVED_MARKER in recorded.incomplete or any(settings.get("bound_only") for settings in runs.distinct_settings)
    ):
        provenance.incomplete.append(SOLVED_MARKER)
        done &= ~np.isnan(runs.values(SOLVED_MARKER))
    if COST_COUNTING_MARKER not in runs.dataset or np.isnan(runs.values(COST_COUNTING_MARKER)[done]).any():
        provenance.incomplete.append("transforms")
    rule = next((settings.design.stop for settings in runs.distinct_settings if settings.design.stop), None)
    reason_by_settings = [
        settings.reason if settings.design.stop in (rule, None) else StopReason.EARLIER_RULE
        for settings in runs.distinct_settings
    ]
    reasons = np.zeros(len(layout.table), int)
    np.maximum.at(reasons, cells, np.array(reason_by_settings)[runs.settings_index])
    provenance.set_reasons(rule, reasons, layout)
    return provenance


def _rearrange_variables(runs: DatasetRuns, sweep: Sweep, source: Array) -> dict[str, xr.Variable]:
    """Return the dataset's variables in the shape of the sweep's store.

    `source` has the index of the run that goes to each position of the store, or NO_CELL.
    """
    stored = sweep.variables
    whole = normalise_trailing_dimensions(runs.dataset, sweep)
    fill_values = {name: stored[name].fill_value for name in stored.names} | {
        "status": Status.SKIPPED,
        SETTINGS: "",
        TRIAL: 0,
    }
    variables = {}
    for name, fill_value in fill_values.items():
        trailing = stored[name].dimension_names if name in stored.names else ()
        if name not in whole or set(whole[name].dims) - set(runs.sizes) != set(trailing):
            continue
        values = runs.flatten(whole[name].transpose(..., *trailing))[runs.flat_index[source]]
        # Cut each trailing dimension, such as `iteration`, to the length that this sweep needs.
        values = values[tuple(map(slice, (*source.shape, *(stored.sizes[each] for each in trailing))))]
        values[source == NO_CELL] = fill_value
        variables[name] = xr.Variable([*sweep.dimension_names, *trailing], values, whole[name].attrs)
    return variables


def _config_heading(runs: DatasetRuns) -> str:
    """Return a comment for the top of the config. The config itself cannot say that runs were joined or picked."""
    seeds = ",".join(map(format_value, distinct([settings.get(SEED) for settings in runs.distinct_settings])))
    return f"# The grid around runs that were joined or picked with xarray, from seed={seeds}\n"


def _warn_of_empty_labels(runs: DatasetRuns) -> None:
    """Warn about the values of swept keys at which a mask has left no run, since no table will have a row for them."""
    for name, size in runs.sizes.items():
        empty = np.setdiff1d(np.arange(size), runs.indices_along(name))
        if empty.size and name not in runs.dimensions_of("trial"):
            labels = format_list([f"{name}={format_value(each)}" for each in runs.dataset[name].values[empty].tolist()])
            log.warning(
                f"The dataset has no run left at {labels}, so the tables and the verdicts leave those values out."
            )


def lay_out_as_store(dataset: xr.Dataset) -> tuple[xr.Dataset, Sweep]:
    """Return the dataset's runs in the shape of a store, and the sweep that describes them.

    Raise InputError if the runs cannot be pooled as one study.
    """
    runs = DatasetRuns(dataset)
    _warn_of_empty_labels(runs)
    check_code(runs)
    axes = {key: _build_axis(runs, key) for key in find_axis_keys(runs)}
    trial_indices, trials = _index_trials(runs, axes)
    flat, points = _build_flat_sweep(runs, axes, trials)
    sweep = _choose_dimensions(flat, runs, axes)
    cells = flat.cells.indices_in(sweep.cells)[flat.layout.cell[points]]
    check_no_duplicates(runs, cells * len(trials) + trial_indices)

    source = np.full((len(sweep.cells), len(trials)), NO_CELL)
    # If several runs go to one position, the last assignment wins: a finished run, then a pending one.
    for chosen in (runs.status == Status.SKIPPED, runs.status == Status.PENDING, is_finished(runs.status)):
        source[cells[chosen], trial_indices[chosen]] = np.flatnonzero(chosen)
    source = sweep.layout.spread(source, NO_CELL).reshape(*sweep.shape, len(trials))
    labels = coordinate_variables(sweep)
    labels["trial"] = labels["trial"].copy(data=trials)
    attributes = _merge_provenance(runs, sweep.layout, cells).as_attributes() | sweep_attributes(sweep)
    attributes["config"] = _config_heading(runs) + attributes["config"]
    return xr.Dataset(_rearrange_variables(runs, sweep, source), labels, attributes), sweep
