"""A study's dataset as arrays of methods × conditions × trials, with each distinct cell once."""

import itertools
from collections.abc import Callable, Collection, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from drapsweep.pipeline.analysis.arrangement import Arrangement, Label, grouped
from drapsweep.pipeline.analysis.datasets import as_one_study, reasons_of
from drapsweep.pipeline.stats.comparison import Design
from drapsweep.pipeline.store.chunks import explaining_damage
from drapsweep.pipeline.store.dataset import blank_variable
from drapsweep.pipeline.store.provenance import Provenance
from drapsweep.pipeline.store.results import is_finished
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.cells import NOWHERE
from drapsweep.pipeline.study.settings import ConditionSpec, MethodSpec, Reason
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import is_number
from drapsweep.pipeline.study.variables import SOLVED, Status
from drapsweep.solver.arrays import Array, Mask
from drapsweep.solver.errors import InputError

# Errors below these are rounding: a hundred times the floor that a noiseless run reaches.
_FLOAT32_ROUNDING = 1e-5
_FLOAT64_ROUNDING = 1e-13


def rounding_of(sweep: Sweep) -> float:
    return _FLOAT32_ROUNDING if "auto" in sweep.values("backend") else _FLOAT64_ROUNDING


def _columns(axes: list[str], labels: list[Label], rows: Array, suffix: str = "") -> dict[str, Array]:
    return {
        keys.dimension(key) + suffix: pd.Series([label.get(key, np.nan) for label in labels]).to_numpy()[rows]
        for key in axes
    }


class Runs:
    """Methods and conditions are the rows and columns of an `Arrangement`. Where no cell is, the status is skipped."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset, self.sweep = as_one_study(dataset)
        self._dimensions = self.sweep.dimension_names
        self._arrays: dict[str, Array] = {}
        # A cell of which the dataset has no run, as where studies were joined, is as though it were excluded.
        has_runs = (self.stored("status").reshape(-1, self.sweep.trials) != Status.SKIPPED).any(axis=1)
        is_whole = has_runs[self.sweep.layout.first].all()
        self._layout = self.sweep.layout if is_whole else self.sweep.expand(has_runs)
        self._cells = self._layout.table
        if not len(self._cells):
            raise InputError("Every run of this selection is skipped: choose other values.")
        self.stored_shape = (*self.sweep.shape, self.sweep.trials)
        self._table = Arrangement(self.sweep, self._layout)
        self._places = self._layout.first[self._table.cell]  # in the dataset's cube
        self.methods = self._table.methods
        self.conditions = self._table.conditions
        self.present = self._table.cell != NOWHERE  # methods × conditions
        self.status = np.where(self.present[..., None], self.array("status"), Status.SKIPPED).astype(np.int8)

    # What the methods and conditions are

    def specs(self, method: int, condition: int) -> tuple[MethodSpec, ConditionSpec]:
        return self._cells.specs(self._table.cell[method, condition])

    def of_each_method(self, value: Callable[[MethodSpec], Any]) -> Array:
        """As methods × conditions."""
        values = np.array(list(map(value, self._cells.methods)))
        return np.asarray(values[self._cells.method[self._table.cell]])

    def of_each_condition(self, value: Callable[[ConditionSpec], Any]) -> Array:
        some_cell = self._table.cell.max(axis=0)
        return np.array([value(self._cells.conditions[index]) for index in self._cells.condition[some_cell]])

    def method_label(self, method: int, condition: int) -> Label:
        """With the keys that follow the condition."""
        return self._table.full_labels[int(self._table.full_label[method, condition])]

    def condition_label(self, condition: int) -> Label:
        """With the keys that follow it."""
        label = dict(self.conditions[condition])
        if self._table.followers:
            for method in np.flatnonzero(self.present[:, condition]).tolist():
                full = self.method_label(method, condition)
                label |= {key: full[key] for key in self._table.followers if key in full}
        return label

    def method_columns(self, methods: Array, conditions: Array, suffix: str = "") -> dict[str, Array]:
        rows = self._table.full_label[methods, conditions]
        return _columns(self.sweep.method_axes, self._table.full_labels, rows, suffix)

    def condition_columns(self, conditions: Array) -> dict[str, Array]:
        return _columns(self.sweep.condition_axes, self.conditions, conditions)

    def moving_with(self, axes: Collection[str]) -> list[str]:
        """The axes, and those zipped with them. Algorithms are never points along one curve."""
        return [key for key in self.sweep.with_companions(axes) if key != "algorithm"]

    @cached_property
    def parameters(self) -> list[str]:
        """The algorithms' numeric parameters that have a best value: a condition has runs that differ only in one."""
        found = []
        solved = is_finished(self.status) & ~self.unsolved
        has_only_bounds = self.unsolved.any(axis=(1, 2)) & ~solved.any(axis=(1, 2))
        methods = [self.methods[index] for index in np.flatnonzero(~has_only_bounds)]
        for key in filter(keys.is_algorithm_parameter, self.sweep.axes):
            if not all(map(is_number, self.sweep.axes[key])):
                continue
            groups = grouped(methods, self.moving_with([key]))
            if any(len({methods[index].get(key) for index in members}) > 1 for _, members in groups):
                found.append(key)
        return found

    @cached_property
    def rounding(self) -> float:
        """Errors that are smaller cannot be told from 0, or from each other."""
        return rounding_of(self.sweep)

    @cached_property
    def provenance(self) -> Provenance:
        return Provenance.of(self.dataset.attrs)

    @cached_property
    def reasons(self) -> Array:
        """Methods × conditions: why each cell has stopped."""
        reasons = reasons_of(self._cells, self.dataset)
        return np.where(self.present, reasons[self._table.cell], Reason.FIXED)

    @cached_property
    def design(self) -> Design:
        """Stopping a method when it looks worse, as a rule does or a race that left runs pending, biases a test."""
        if self.reasons.any():
            return Design.STOPPED
        if self.provenance.was_raced and not is_finished(self.status[self.present]).all():
            return Design.RACED
        return Design.FIXED

    @property
    def is_stopped(self) -> bool:
        return self.design is Design.STOPPED

    # Their values

    def require(self, *names: str) -> None:
        for name in names:
            if name not in self.dataset:
                raise InputError(f"The dataset has no {name} left, or only part of it: keep all of that variable.")

    def _variable(self, name: str) -> xr.Variable:
        """Blank if it has been dropped."""
        if name in self.dataset:
            return self.dataset[name].variable
        return blank_variable(name, self.sweep, self.dataset["status"].variable)

    def _read(self, name: str, region: dict[str, slice]) -> Array:
        with explaining_damage(self.dataset.encoding.get("source", "The store")):
            variable = self._variable(name).isel(region).compute()
        return np.asarray(variable.transpose(*self._dimensions, ...))

    def arranged(self, stored: Array) -> Array:
        """From the dataset's cells × a last axis to methods × conditions × it. Where no cell is, it means nothing."""
        return np.asarray(stored.reshape(self.sweep.size(), stored.shape[-1])[self._places])

    def stored(self, name: str) -> Array:
        """Return a variable in the dataset's shape. It is read once, and must not be changed."""
        if name not in self._arrays:
            self._arrays[name] = self._read(name, {})
        return self._arrays[name]

    def array(self, name: str) -> Array:
        return self.arranged(self.stored(name))

    @cached_property
    def unsolved(self) -> Mask:
        """The finished runs that have only the variables of their stacks, as those of bound_only=true have."""
        if self.sweep.solves and not (SOLVED in self.provenance.incomplete and SOLVED in self.dataset):
            return np.broadcast_to(False, self.status.shape)
        return np.asarray((self.status == Status.DONE) & np.isnan(self.array(SOLVED)))

    def finished_for(self, name: str) -> Mask:
        """Return the finished runs that should have a value of this variable."""
        done = self.status == Status.DONE
        return np.asarray(done & ~self.unsolved if self.sweep.variables[name].needs_solve else done)

    def lacking(self, name: str) -> Mask:
        """Return the runs that finished without a value of this variable; none if it was dropped from the dataset."""
        if name not in self.dataset:
            return np.zeros(self.status.shape, bool)
        return np.asarray(self.finished_for(name) & np.isnan(self.array(name)))

    @cached_property
    def has_unknown_cost(self) -> Mask:
        """The cells whose algorithm makes transforms that cannot be counted.

        In a store that is older than the count, a blank cost means this only for a method that has a budget.
        """
        blank = self.lacking("transforms").any(axis=2)
        if "transforms" not in self.dataset.attrs.get("variables", ()):
            return np.zeros(blank.shape, bool)
        if "transforms" in self.provenance.incomplete:
            blank &= self.of_each_method(lambda method: method.options.budget is not None)
        return np.asarray(blank)

    def chunks(self, *names: str) -> Iterator[tuple[tuple[slice, ...], list[Array]]]:
        """Variables that may not fit in memory, a chunk of the store at a time, each with its place in the dataset."""
        stored = self._variable(names[0]).encoding.get("preferred_chunks", {})
        spans = []
        for dimension, size in zip(self._dimensions, self.stored_shape, strict=True):
            step = stored.get(dimension, size)
            spans.append([slice(start, start + step) for start in range(0, size, step)])
        for region in itertools.product(*spans):
            by_dimension = dict(zip(self._dimensions, region, strict=True))
            yield region, [self._read(name, by_dimension) for name in names]

    def cell(self, name: str, method: int, condition: int, trials: slice) -> Array:
        """A variable's values for some trials of one method under one condition."""
        index = np.unravel_index(self._places[method, condition], self.sweep.shape)
        places = [slice(place, place + 1) for place in index]
        values = self._read(name, dict(zip(self._dimensions, [*places, trials], strict=True)))
        return values.reshape(values.shape[len(places) :])
