"""The histories and the coefficients of a dataset, which are of use only whole."""

import xarray as xr

from drapsweep.pipeline.store.group import coordinates
from drapsweep.pipeline.study.sweep import Sweep


def _has_all(dataset: xr.Dataset, name: str, labels: list[int]) -> bool:
    if name not in dataset.indexes:
        return False
    held = dataset.indexes[name]
    return held.is_unique and set(labels) <= set(held)


def with_whole_tails(dataset: xr.Dataset, sweep: Sweep) -> xr.Dataset:
    """Those that it has all of are put in order. The others are dropped, so that what needs them is blank."""
    layout = sweep.variables
    whole = coordinates(sweep)
    for name in ("iteration", "term"):
        labels = whole[name].values.tolist()
        along = [each for each in layout.names if layout[each].along == name]
        if not _has_all(dataset, name, labels) or (name == "iteration" and "iterations_used" not in dataset):
            dataset = dataset.drop_vars(along, errors="ignore")
        elif dataset[name].values.tolist()[: len(labels)] != labels:
            dataset = dataset.sortby(name)
    return dataset
