"""The conversion of any dataset of runs into the form of one study. `as_one_study` is the entry point.

A plain *selection* from a study's store, as by `sel` or `isel`, nearly has that form already, and its attributes still
describe it. A dataset that xarray has joined, masked or stripped of its labels is rebuilt by `joins`, from the
variables `run_settings` and `run_trial`, which say what each run is.
"""

import dataclasses
import logging
from pathlib import Path

import numpy as np
import xarray as xr

from drapsweep.pipeline.analysis.joined_fields import with_joined_fields
from drapsweep.pipeline.analysis.joins import lay_out_as_store, normalise_trailing_dimensions
from drapsweep.pipeline.store.dataset import add_missing_variables, open_dataset
from drapsweep.pipeline.store.folder import is_study
from drapsweep.pipeline.store.formats import read_sweep
from drapsweep.pipeline.store.provenance import Provenance
from drapsweep.pipeline.store.run_settings import SETTINGS, TRIAL, settings_variables
from drapsweep.pipeline.store.saved import from_portable_attributes
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.cells import CellTable
from drapsweep.pipeline.study.settings import StopReason
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import Value, axis_labels
from drapsweep.pipeline.study.variables import REPEATABLE
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError

log = logging.getLogger(__name__)


def store_labels(sweep: Sweep) -> dict[str, set[Value]]:
    """Return the coordinate labels along each dimension of the sweep's store."""
    labels = {"trial": set(sweep.trial_numbers)}
    for each in sweep.dimensions:
        is_zipped = each.name == keys.POINT
        labels[each.name] = set(range(each.size) if is_zipped else axis_labels(sweep.axes[each.keys[0]]))
    return labels


def _find_selection_fault(dataset: xr.Dataset) -> str | None:
    """Return why the dataset is not a plain selection from the study that its attributes describe, or None if it is.

    The text continues a sentence that begins with "The dataset".
    """
    if "sweep" not in dataset.attrs:
        return "has lost its attributes"
    dimensions = set(dataset["status"].dims)
    for name, known in store_labels(read_sweep(dataset.attrs)).items():
        if name not in dataset.coords or dataset[name].ndim > 1 or not dimensions.issuperset(dataset[name].dims):
            return f"has no usable coordinate {name} left"
        dimensions -= set(dataset[name].dims)
        seen = set()
        for label in np.atleast_1d(dataset[name].values).tolist():
            if label not in known:
                return f"has {name}={label}, which is not in the study that its attributes describe"
            if label in seen:
                return f"has {name}={label} twice"
            seen.add(label)
    if dimensions:
        return f"has a dimension {dimensions.pop()}, which its study does not sweep"
    return None


def _remaining_axes(dataset: xr.Dataset, sweep: Sweep) -> dict[str, list[Value]]:
    """Return the values of each swept key that a selection has kept."""
    axes = {}
    for key, values in sweep.axes.items():
        if key in sweep.zipped:
            axes[key] = [values[int(point)] for point in dataset[keys.POINT].values]
        else:
            by_label = dict(zip(axis_labels(values), values, strict=True))
            axes[key] = [by_label[label] for label in dataset[keys.dimension_name(key)].values.tolist()]
    return axes


def _normalise_selection(dataset: xr.Dataset) -> tuple[xr.Dataset, Sweep]:
    """Return the selection with every dimension of its store restored, and the part of the sweep that it holds."""
    sweep = read_sweep(dataset.attrs)
    for name in sweep.dimension_names:
        if not dataset[name].ndim:
            dataset = dataset.expand_dims(name)
        elif name not in dataset.dims:  # as after swap_dims(point="noise_snr_db")
            dataset = dataset.swap_dims({dataset[name].dims[0]: name})
    return dataset, dataclasses.replace(sweep, axes=_remaining_axes(dataset, sweep), trials=dataset.sizes["trial"])


def cell_stop_reasons(cells: CellTable, dataset: xr.Dataset) -> Array:
    """Return the `StopReason` of each cell of a selection, according to the dataset's attributes."""
    provenance = Provenance.from_attributes(dataset.attrs)
    if provenance.stop is None:
        return np.full(len(cells), StopReason.FIXED, np.uint8)
    stored = read_sweep(dataset.attrs)
    return np.asarray(provenance.reasons(stored.layout)[cells.indices_in(stored.cells)])


def _implied_settings(selection: xr.Dataset, sweep: Sweep) -> dict[str, xr.Variable]:
    """Return the `run_settings` and `run_trial` variables that the selection's attributes and labels imply."""
    provenance = Provenance.from_attributes(selection.attrs)
    return settings_variables(sweep, provenance, cell_stop_reasons(sweep.cells, selection), selection["trial"].values)


def _has_implied_settings(selection: xr.Dataset, sweep: Sweep) -> bool:
    """Return whether no run is masked, and every run has the settings that the attributes and labels imply."""
    if selection["status"].isnull().any():
        return False
    return all((selection[name].variable == each).all() for name, each in _implied_settings(selection, sweep).items())


def _missing_settings_error(fault: str) -> InputError:
    """Return the error for a dataset that is no plain selection, and lacks the variables from which to rebuild it."""
    return InputError(
        f"The dataset {fault}. It also lacks {SETTINGS} or {TRIAL}, the variables that say what each run is. "
        "Open each study with open_study, and keep those two variables."
    )


def _check_against_its_store(selection: xr.Dataset) -> None:
    """Raise InputError if the store that the selection names as its source is damaged, or has other values.

    Nothing else would show these two faults. xarray reads a lost chunk as missing values, but `open_dataset` checks for
    lost chunks. And xarray gives a join the source of its first part, so only the values can show that it is a join. If
    the selection names no store, only log a warning.
    """
    source = Path(selection.encoding.get("source", ""))
    if not source.name or not is_study(source):
        log.warning(
            f"The dataset lacks {SETTINGS}, so all its runs are taken to come from one study. "
            "If it was joined from several studies, that cannot be detected."
        )
        return
    stored = open_dataset(source, load=False)
    for name in REPEATABLE:
        if name in selection and name in stored and set(selection[name].dims) == set(stored[name].dims):
            selected_values, stored_values = xr.align(selection[name].compute(), stored[name])
            differs = (selected_values != stored_values) & selected_values.notnull() & stored_values.notnull()
            # If every value differs, the user has converted the variable, which is allowed.
            if differs.any() and (selected_values == stored_values).any():
                raise _missing_settings_error(f"has runs that are not those of {source}")


def _add_settings(dataset: xr.Dataset) -> xr.Dataset:
    """Return the dataset with `run_settings` and `run_trial` added. It must be a plain selection.

    A dataset lacks those variables if xarray opened the store directly, or if the user picked only some variables.
    """
    if fault := _find_selection_fault(dataset):
        raise _missing_settings_error(fault)
    selection, sweep = _normalise_selection(dataset)
    _check_against_its_store(selection)
    return selection.assign(_implied_settings(selection, sweep))


def as_one_study(dataset: xr.Dataset) -> tuple[xr.Dataset, Sweep]:
    """Return the dataset in the shape of a store and with attributes that match it, and the sweep that it holds.

    Raise InputError if its runs cannot be taken as one study.
    """
    if "status" not in dataset:
        raise InputError(
            "The dataset has no status left, and no other variable says which runs are done. Keep the variable status."
        )
    if not dataset["status"].size:
        raise InputError("The dataset has no runs left: select some that the study has.")
    dataset = dataset.copy()
    dataset.attrs = from_portable_attributes(dataset.attrs)
    if SETTINGS not in dataset or TRIAL not in dataset:
        dataset = _add_settings(dataset)
    if _find_selection_fault(dataset) is None:
        selection, sweep = _normalise_selection(dataset)
        if _has_implied_settings(selection, sweep):
            return add_missing_variables(normalise_trailing_dimensions(selection, sweep)), sweep
    rebuilt, sweep = lay_out_as_store(dataset)
    return with_joined_fields(rebuilt, dataset), sweep
