"""Any dataset of runs, taken as one study.

A selection from a store is that already. What xarray has joined, masked or stripped is put together anew.
"""

import dataclasses
import logging
from pathlib import Path

import numpy as np
import xarray as xr

from drapsweep.pipeline.analysis.joins import as_stored, with_whole_dimensions
from drapsweep.pipeline.store.dataset import open_dataset, with_blanks
from drapsweep.pipeline.store.folder import is_study
from drapsweep.pipeline.store.formats import sweep_of
from drapsweep.pipeline.store.provenance import Provenance
from drapsweep.pipeline.store.run_settings import SETTINGS, TRIAL, settings_variables
from drapsweep.pipeline.store.saved import restored
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.cells import CellTable
from drapsweep.pipeline.study.settings import Reason
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import Value, coordinate
from drapsweep.pipeline.study.variables import REPEATABLE
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError

log = logging.getLogger(__name__)


def _labels(sweep: Sweep) -> dict[str, set[Value]]:
    """Along each dimension of its store."""
    labels = {"trial": set(sweep.trial_numbers)}
    for each in sweep.dimensions:
        is_zipped = each.name == keys.POINT
        labels[each.name] = set(range(each.size) if is_zipped else coordinate(sweep.axes[each.keys[0]]))
    return labels


def _departure(dataset: xr.Dataset) -> str | None:
    """Why it is no plain selection from the study that its attributes describe."""
    if "sweep" not in dataset.attrs:
        return "has lost its attributes"
    dimensions = set(dataset["status"].dims)
    for name, known in _labels(sweep_of(dataset.attrs)).items():
        if name not in dataset.coords or dataset[name].ndim > 1 or not dimensions.issuperset(dataset[name].dims):
            return f"has no {name} left"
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


def _axes_left(dataset: xr.Dataset, sweep: Sweep) -> dict[str, list[Value]]:
    """The values of each axis that a selection has kept."""
    axes = {}
    for key, values in sweep.axes.items():
        if key in sweep.zipped:
            axes[key] = [values[int(point)] for point in dataset[keys.POINT].values]
        else:
            by_label = dict(zip(coordinate(values), values, strict=True))
            axes[key] = [by_label[label] for label in dataset[keys.dimension(key)].values.tolist()]
    return axes


def _narrowed(dataset: xr.Dataset) -> tuple[xr.Dataset, Sweep]:
    """A selection with every dimension of its store, and the part of its sweep that it holds."""
    sweep = sweep_of(dataset.attrs)
    for name in sweep.dimension_names:
        if not dataset[name].ndim:
            dataset = dataset.expand_dims(name)
        elif name not in dataset.dims:  # as after swap_dims(point="noise_snr_db")
            dataset = dataset.swap_dims({dataset[name].dims[0]: name})
    return dataset, dataclasses.replace(sweep, axes=_axes_left(dataset, sweep), trials=dataset.sizes["trial"])


def reasons_of(cells: CellTable, dataset: xr.Dataset) -> Array:
    """Return why each cell of a selection has stopped."""
    provenance = Provenance.of(dataset.attrs)
    if provenance.stop is None:
        return np.full(len(cells), Reason.FIXED, np.uint8)
    stored = sweep_of(dataset.attrs)
    return np.asarray(provenance.reasons(stored.layout)[cells.positions(stored.cells)])


def _implied(selection: xr.Dataset, sweep: Sweep) -> dict[str, xr.Variable]:
    """The settings that its attributes and labels give its runs."""
    provenance = Provenance.of(selection.attrs)
    return settings_variables(sweep, provenance, reasons_of(sweep.cells, selection), selection["trial"].values)


def _is_as_implied(selection: xr.Dataset, sweep: Sweep) -> bool:
    if selection["status"].isnull().any():
        return False
    return all((selection[name].variable == each).all() for name, each in _implied(selection, sweep).items())


def _lacking_settings(fault: str) -> InputError:
    return InputError(
        f"The dataset {fault}, and it lacks {SETTINGS} or {TRIAL}, which say what each run is. Open each study with "
        "open_study, and keep those two variables."
    )


def _check_against_its_store(selection: xr.Dataset) -> None:
    """xarray reads a lost chunk as blank, and gives a join the source of its first part."""
    source = Path(selection.encoding.get("source", ""))
    if not source.name or not is_study(source):
        log.warning(
            f"The dataset lacks {SETTINGS}, so its runs are taken to be all of one study: a join would not show."
        )
        return
    stored = open_dataset(source, load=False)
    for name in REPEATABLE:
        if name in selection and name in stored and set(selection[name].dims) == set(stored[name].dims):
            ours, theirs = xr.align(selection[name].compute(), stored[name])
            differs = (ours != theirs) & ours.notnull() & theirs.notnull()
            if differs.any() and (ours == theirs).any():  # if all differ, the user has converted them
                raise _lacking_settings(f"has runs that are not those of {source}")


def _with_settings(dataset: xr.Dataset) -> xr.Dataset:
    """For one that xarray has opened by itself, or from which some variables were picked."""
    if departure := _departure(dataset):
        raise _lacking_settings(departure)
    selection, sweep = _narrowed(dataset)
    _check_against_its_store(selection)
    return selection.assign(_implied(selection, sweep))


def as_one_study(dataset: xr.Dataset) -> tuple[xr.Dataset, Sweep]:
    """The dataset in the shape of a store, with true attributes; and the part of their sweep that it holds."""
    if "status" not in dataset:
        raise InputError("The dataset has no status left, and nothing else says which runs are done: keep it.")
    if not dataset["status"].size:
        raise InputError("The dataset has no runs left: select some that the study has.")
    dataset = dataset.copy()
    dataset.attrs = restored(dataset.attrs)
    if SETTINGS not in dataset or TRIAL not in dataset:
        dataset = _with_settings(dataset)
    if _departure(dataset) is None:
        selection, sweep = _narrowed(dataset)
        if _is_as_implied(selection, sweep):
            return with_blanks(with_whole_dimensions(selection, sweep)), sweep
    return as_stored(dataset)
