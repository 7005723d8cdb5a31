"""A study's dataset as arrays of methods × conditions × trials, with each distinct cell once."""

import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from drapsweep.pipeline.config.keys import dimension
from drapsweep.pipeline.config.sweep import Cell, Sweep, coordinate
from drapsweep.pipeline.plan.grid import first_alike
from drapsweep.pipeline.store.dataset import explaining_damage
from drapsweep.pipeline.variables import METRICS, Status
from drapsweep.solver.arrays import Array, Mask, RealArray
from drapsweep.solver.errors import InputError, check_choice

Label = dict[str, Any]  # a cell's coordinate on each axis that it depends on, by key


@dataclass(frozen=True, eq=False)
class Sample:
    """One metric of some methods under every condition. Its arrays are methods × conditions × trials."""

    runs: "Runs"
    metric: str
    methods: list[Label]
    source: Array  # methods × conditions: which of the runs' methods each cell is
    done: Mask
    failed: Mask
    values: RealArray  # NaN unless done

    def take(self, array: Array) -> RealArray:
        """Any array of the runs, for the runs that count here."""
        return np.where(self.done, array[self.source, np.arange(array.shape[1])], np.nan)

    def choose(self, methods: list[Label], rows: Array, trials: Mask | bool = True) -> "Sample":
        """A sample whose method i is, under condition j, our method rows[i, j]."""
        cells = rows, np.arange(rows.shape[1])
        done, failed = self.done[cells] & trials, self.failed[cells] & trials
        values = np.where(done, self.values[cells], np.nan)
        return Sample(self.runs, self.metric, methods, self.source[cells], done, failed, values)

    def frame(self, columns: dict[str, Any]) -> pd.DataFrame:
        """The axes and the metric, then columns of methods × conditions. A condition's methods come together."""
        conditions, methods = np.nonzero((self.done | self.failed).any(axis=2).T)
        picked = {
            name: np.broadcast_to(values, self.source.shape)[methods, conditions] for name, values in columns.items()
        }
        axes = self.runs.method_columns(self.source[methods, conditions]) | self.runs.condition_columns(conditions)
        return pd.DataFrame(axes | {"metric": self.metric} | picked, index=pd.RangeIndex(len(methods)))


def _narrowed(dataset: xr.Dataset) -> tuple[xr.Dataset, Sweep]:
    """The dataset with every axis as a dimension, and the part of its sweep that it holds."""
    fix = "give what run_study or open_study returned, or a .sel of it on the swept keys and trial, without drop=True"
    if "sweep" not in dataset.attrs:
        raise InputError(f"The dataset has lost its attributes: {fix}.")
    sweep = Sweep.from_json(dataset.attrs["sweep"])
    dimensions = (*map(dimension, sweep.axes), "trial")
    for name in (*dimensions, "status", *METRICS):
        if name not in dataset.variables or not dataset[name].size:
            raise InputError(f"The dataset has no {name} left: {fix}.")
    if dataset.sizes.get("iteration") != sweep.layout.history_length:
        raise InputError(f"The dataset has only part of its histories: {fix}.")
    axes = {}
    for key, values in sweep.axes.items():
        by_label = dict(zip(coordinate(values), values, strict=True))
        axes[key] = [by_label[label] for label in np.atleast_1d(dataset[dimension(key)].values).tolist()]
    dataset = dataset.expand_dims([name for name in dimensions if not dataset[name].ndim])
    return dataset, dataclasses.replace(sweep, axes=axes, trials=dataset.sizes["trial"])


class Runs:
    """AP is one method here, however many relaxations it stands at, and skipped cells are none."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset, self.sweep = _narrowed(dataset)
        self._dimensions = (*map(dimension, self.sweep.axes), "trial")
        self._methods, self.methods = self._distinct(self.sweep.methods)
        self._conditions, self.conditions = self._distinct(self.sweep.conditions)
        self.method_settings = [self.sweep.methods[index].settings for index in self._methods]
        self.condition_settings = [self.sweep.conditions[index].settings for index in self._conditions]
        self.status = self.array("status")

    def _distinct(self, cells: list[Cell]) -> tuple[Array, list[Label]]:
        kept = np.array([index for index in np.unique(first_alike(cells)) if not cells[index].skipped], int)
        numeric = {key for key, values in self.sweep.axes.items() if coordinate(values) is values}
        return kept, [
            {key: value if key in numeric else coordinate([value, ""])[0] for key, value in cells[index].labels.items()}
            for index in kept
        ]

    def method_columns(self, rows: Array, suffix: str = "") -> dict[str, Any]:
        return _columns(self.sweep.method_axes, self.methods, rows, suffix)

    def condition_columns(self, rows: Array) -> dict[str, Any]:
        return _columns(self.sweep.condition_axes, self.conditions, rows, "")

    def _read(self, name: str, region: dict[str, Any]) -> Array:
        with explaining_damage(self.dataset.encoding.get("source", "The store")):
            return np.asarray(self.dataset[name].variable.isel(region).load().transpose(*self._dimensions, ...))

    def gridded(self, stored: Array) -> Array:
        """An array of the dataset's shape as methods × conditions × trials."""
        grid = stored.reshape(len(self.sweep.methods), len(self.sweep.conditions), self.sweep.trials)
        return np.asarray(grid[np.ix_(self._methods, self._conditions)])

    def array(self, name: str) -> Array:
        return self.gridded(self._read(name, {}))

    def chunks(self, *names: str) -> Iterator[tuple[tuple[slice, ...], list[Array]]]:
        """Variables that may not fit in memory, a chunk of the store at a time, each with its place in the dataset."""
        sizes, stored = self.dataset.sizes, self.dataset[names[0]].encoding.get("preferred_chunks", {})
        steps = {name: stored.get(name, sizes[name]) for name in self._dimensions}
        spans = ([slice(start, start + step) for start in range(0, sizes[name], step)] for name, step in steps.items())
        for region in itertools.product(*spans):
            yield region, [self._read(name, dict(zip(self._dimensions, region, strict=True))) for name in names]

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return tuple(self.dataset.sizes[name] for name in self._dimensions)

    def cell(self, name: str, method: int, condition: int, trials: slice) -> Array:
        """A variable's values for some trials of one method under one condition."""
        flat = self._methods[method] * len(self.sweep.conditions) + self._conditions[condition]
        places = [slice(place, place + 1) for place in np.unravel_index(flat, self.stored_shape[:-1])]
        values = self._read(name, dict(zip(self._dimensions, [*places, trials], strict=True)))
        return values.reshape(values.shape[len(places) :])

    def sample(self, metric: str) -> Sample:
        check_choice("metric", metric, METRICS)
        done = self.status == Status.DONE
        source = np.broadcast_to(np.arange(len(self.methods))[:, None], done.shape[:2])
        values = np.where(done, self.array(metric), np.nan)
        return Sample(self, metric, self.methods, source, done, self.status == Status.FAILED, values)


def _columns(axes: list[str], labels: list[Label], rows: Array, suffix: str) -> dict[str, Any]:
    return {
        dimension(key) + suffix: pd.Series([label.get(key, np.nan) for label in labels]).to_numpy()[rows]
        for key in axes
    }
