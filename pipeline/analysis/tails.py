"""The histories and the coefficients of a dataset, which are of use only whole."""

import xarray as xr

from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.variables import ITERATION


def _has_all(dataset: xr.Dataset, name: str, labels: list[int]) -> bool:
    if name not in dataset.indexes:
        return False
    held = dataset.indexes[name]
    return held.is_unique and set(labels) <= set(held)


def with_whole_tails(dataset: xr.Dataset, sweep: Sweep) -> xr.Dataset:
    """Put each trailing dimension in order. If part of one is gone, drop its variables, so that they read as blank."""
    variables = sweep.variables
    for dimension in variables.dimensions:
        name = dimension.name
        labels = list(dimension.labels(sweep))
        along = [each for each in variables.names if dimension in variables[each].dims]
        if not _has_all(dataset, name, labels) or (dimension is ITERATION and "iterations_used" not in dataset):
            dataset = dataset.drop_vars(along, errors="ignore")
        elif dataset[name].values.tolist()[: len(labels)] != labels:
            dataset = dataset.sortby(name)
    return dataset
