"""A study's dataset as arrays of methods × conditions × trials, in which each distinct cell appears once.

A *method* is an algorithm with its parameters, and a *condition* is the optics and the noise. A *cell* is one method
under one condition, and a *run* is one trial of a cell. The dataset itself is a *cube* with a dimension for each swept
key, so it repeats a cell along any key that the cell does not use. *Zipped* keys change together along one dimension.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from drapsweep.pipeline.analysis.arrangement import CellArrangement, Label, group_labels
from drapsweep.pipeline.analysis.datasets import as_one_study, cell_stop_reasons
from drapsweep.pipeline.stats.comparison import TrialDesign
from drapsweep.pipeline.store.chunks import explain_damage
from drapsweep.pipeline.store.dataset import empty_variable
from drapsweep.pipeline.store.provenance import Provenance
from drapsweep.pipeline.store.results import is_finished
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.cells import NO_CELL
from drapsweep.pipeline.study.settings import ConditionSpec, MethodSpec, StopReason
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.units import RADIANS
from drapsweep.pipeline.study.values import is_number
from drapsweep.pipeline.study.variables import FIELD_DIMENSIONS, FIELD_MAPS, SOLVED_MARKER, Status, Variable, is_phase
from drapsweep.solver.arrays import Array, Mask, RealArray
from drapsweep.solver.errors import InputError

# Smaller errors are only rounding. Each level is about a hundred times the error floor that a noiseless run reaches.
_FLOAT32_ROUNDING = 1e-5
_FLOAT64_ROUNDING = 1e-13
_MAP_BYTES_AT_ONCE = 16 << 20  # the most that is read of one kept field at a time


def rounding_level(sweep: Sweep) -> float:
    """Return the error below which the sweep's results are only rounding. The backend "auto" computes in float32."""
    return _FLOAT32_ROUNDING if "auto" in sweep.values("backend") else _FLOAT64_ROUNDING


def _label_columns(axes: list[str], labels: list[Label], rows: Array, suffix: str = "") -> dict[str, Array]:
    """Return a DataFrame column for each axis, with the values of `labels[rows]`, and NaN where a label has none."""
    return {
        keys.dimension_name(key) + suffix: pd.Series([label.get(key, np.nan) for label in labels]).to_numpy()[rows]
        for key in axes
    }


class Runs:
    """The runs of a study's dataset, whose variables it reads as methods × conditions × trials.

    Methods and conditions are the rows and columns of a `CellArrangement`.

    Attributes:
        methods: the label of each method.
        conditions: the label of each condition.
        present: a mask of the cells that the study has, as methods × conditions.
        status: each run's `Status`, which is SKIPPED where the study has no cell.
        stored_shape: the shape of a variable in the dataset: the cube, and then the trials.
        unit: the unit in which it reads the variables that are stored in radians, apart from the kept fields.
    """

    def __init__(self, dataset: xr.Dataset, unit: str = RADIANS) -> None:
        self.dataset, self.sweep = as_one_study(dataset)
        self.unit = unit
        self._per_radian = None if unit == RADIANS else self.sweep.per_radian(unit).reshape(self.sweep.shape)
        self._dimensions = self.sweep.dimension_names
        self._arrays: dict[str, Array] = {}
        # Treat a cell as excluded if the dataset has no run of it, as can happen where studies were joined.
        has_runs = (self.read_stored("status").reshape(-1, self.sweep.trials) != Status.SKIPPED).any(axis=1)
        is_whole = has_runs[self.sweep.layout.first_position].all()
        self._layout = self.sweep.layout if is_whole else self.sweep.expand(has_runs)
        self._cells = self._layout.table
        if not len(self._cells):
            raise InputError("Every run of this selection is skipped: choose other values.")
        self.stored_shape = (*self.sweep.shape, self.sweep.trials)
        self._arrangement = CellArrangement(self.sweep, self._layout)
        # Each cell's flat index in the dataset's cube, as methods × conditions.
        self._cube_indices = self._layout.first_position[self._arrangement.cell]
        self.methods = self._arrangement.methods
        self.conditions = self._arrangement.conditions
        self.present = self._arrangement.cell != NO_CELL
        self.status = np.where(self.present[..., None], self.read_arranged("status"), Status.SKIPPED).astype(np.int8)

    # The methods and conditions

    def specs(self, method: int, condition: int) -> tuple[MethodSpec, ConditionSpec]:
        """Return the full settings of one cell's method and of its condition."""
        return self._cells.specs(self._arrangement.cell[method, condition])

    def map_methods(self, function: Callable[[MethodSpec], Any]) -> Array:
        """Apply a function to the settings of each cell's method, and return the results as methods × conditions."""
        values = np.array(list(map(function, self._cells.methods)))
        return np.asarray(values[self._cells.method[self._arrangement.cell]])

    def map_conditions(self, function: Callable[[ConditionSpec], Any]) -> Array:
        """Apply a function to the settings of each condition, and return the results as an array."""
        some_cell = self._arrangement.cell.max(axis=0)  # any cell of each condition will do, and NO_CELL is negative
        return np.array([function(self._cells.conditions[index]) for index in self._cells.condition[some_cell]])

    def method_label(self, method: int, condition: int) -> Label:
        """Return the label of a cell's method, including the method keys that are zipped with the conditions."""
        return self._arrangement.full_labels[int(self._arrangement.full_label[method, condition])]

    def condition_label(self, condition: int) -> Label:
        """Return the label of a condition, including the method keys that are zipped with it."""
        label = dict(self.conditions[condition])
        if self._arrangement.followers:
            for method in np.flatnonzero(self.present[:, condition]).tolist():
                full = self.method_label(method, condition)
                label |= {key: full[key] for key in self._arrangement.followers if key in full}
        return label

    def method_columns(self, methods: Array, conditions: Array, suffix: str = "") -> dict[str, Array]:
        """Return a DataFrame column for each swept method key. Row i is the cell (`methods[i]`, `conditions[i]`)."""
        rows = self._arrangement.full_label[methods, conditions]
        return _label_columns(self.sweep.method_axes, self._arrangement.full_labels, rows, suffix)

    def condition_columns(self, conditions: Array) -> dict[str, Array]:
        """Return a DataFrame column for each swept condition key, with a row for each index in `conditions`."""
        return _label_columns(self.sweep.condition_axes, self.conditions, conditions)

    def with_zipped_axes(self, axes: Collection[str]) -> list[str]:
        """Return the axes and those zipped with them, except `algorithm`, whose values never form one curve."""
        return [key for key in self.sweep.with_zipped_partners(axes) if key != "algorithm"]

    @cached_property
    def tunable_parameters(self) -> list[str]:
        """The algorithms' numeric parameters for which a best value can be found.

        A parameter counts if two methods differ in it, and otherwise differ only in keys that are zipped with it.
        """
        parameters = []
        solved = is_finished(self.status) & ~self.unsolved
        has_only_bounds = self.unsolved.any(axis=(1, 2)) & ~solved.any(axis=(1, 2))
        methods = [self.methods[index] for index in np.flatnonzero(~has_only_bounds)]
        for key in filter(keys.is_algorithm_parameter, self.sweep.axes):
            if not all(map(is_number, self.sweep.axes[key])):
                continue
            groups = group_labels(methods, self.with_zipped_axes([key]))
            if any(len({methods[index].get(key) for index in members}) > 1 for _, members in groups):
                parameters.append(key)
        return parameters

    def variable(self, name: str) -> Variable:
        """Return the declaration of a variable, with the unit in which it is read."""
        declared = self.sweep.variables[name]
        return dataclasses.replace(declared, units=self.unit) if is_phase(name) else declared

    def per_radian(self, name: str) -> RealArray:
        """Return the factor by which a variable is multiplied when it is read, for each condition."""
        if self._per_radian is None or not is_phase(name):
            return np.ones(len(self.conditions))
        return np.asarray(self._per_radian.ravel()[self._layout.first_position[self._arrangement.cell.max(axis=0)]])

    def rounding(self, name: str) -> float:
        """Return the error below which a variable's values cannot be told from 0, or from each other."""
        return rounding_level(self.sweep) * float(self.per_radian(name).max())

    @cached_property
    def provenance(self) -> Provenance:
        """What the dataset's attributes record of the commands that made it, such as a stopping rule or a race."""
        return Provenance.from_attributes(self.dataset.attrs)

    @cached_property
    def stop_reasons(self) -> Array:
        """The `StopReason` of each cell, as methods × conditions."""
        reasons = cell_stop_reasons(self._cells, self.dataset)
        return np.where(self.present, reasons[self._arrangement.cell], StopReason.FIXED)

    @cached_property
    def design(self) -> TrialDesign:
        """How the numbers of trials were decided: beforehand, by a stopping rule, or by a race.

        The tests need this, because stopping a method when it looks worse would bias an ordinary test. A race counts
        only if it left some runs undone.
        """
        if self.stop_reasons.any():  # StopReason.FIXED is 0
            return TrialDesign.STOPPED
        if self.provenance.was_raced and not is_finished(self.status[self.present]).all():
            return TrialDesign.RACED
        return TrialDesign.FIXED

    @property
    def has_stopping_rule(self) -> bool:
        """Whether a stopping rule decided the numbers of trials."""
        return self.design is TrialDesign.STOPPED

    # The runs' values

    def require(self, *names: str) -> None:
        """Raise InputError unless the dataset has all these variables."""
        for name in names:
            if name not in self.dataset:
                raise InputError(f"The dataset has no {name} left, or only part of it: keep all of that variable.")

    def _stored_variable(self, name: str) -> xr.Variable:
        """Return the dataset's variable, or one that has only missing values if the variable has been dropped."""
        if name in self.dataset:
            return self.dataset[name].variable
        return empty_variable(name, self.sweep, self.dataset["status"].variable)

    def _read_region(self, name: str, region: dict[str, slice], last: Sequence[str] = ()) -> Array:
        """Read a region of a variable, with its dimensions in the store's order and those in `last` at the end."""
        with explain_damage(self.dataset.encoding.get("source", "The store")):
            variable = self._stored_variable(name).isel(region).compute()
        values = np.asarray(variable.transpose(*self._dimensions, ..., *last))
        if self._per_radian is None or not is_phase(name) or name in FIELD_MAPS:
            return values
        factors = self._per_radian[tuple(region.get(each, slice(None)) for each in self._dimensions[:-1])]
        return np.asarray(values * np.expand_dims(factors, tuple(range(np.ndim(factors), values.ndim))))

    def arrange(self, stored: Array) -> Array:
        """Rearrange an array from the dataset's cube × a last axis to methods × conditions × that axis.

        The values are meaningless where the study has no cell.
        """
        return np.asarray(stored.reshape(self.sweep.size(), stored.shape[-1])[self._cube_indices])

    def read_stored(self, name: str) -> Array:
        """Return a variable in the dataset's shape. The array is cached, so the caller must not change it."""
        if name not in self._arrays:
            self._arrays[name] = self._read_region(name, {})
        return self._arrays[name]

    def read_arranged(self, name: str) -> Array:
        """Return a variable that has one value for each run, as methods × conditions × trials."""
        return self.arrange(self.read_stored(name))

    @cached_property
    def unsolved(self) -> Mask:
        """A mask of the finished runs whose stacks were only simulated and not solved, as with bound_only=true."""
        if self.sweep.solves and not (SOLVED_MARKER in self.provenance.incomplete and SOLVED_MARKER in self.dataset):
            return np.broadcast_to(False, self.status.shape)
        return np.asarray((self.status == Status.DONE) & np.isnan(self.read_arranged(SOLVED_MARKER)))

    def finished_for(self, name: str) -> Mask:
        """Return a mask of the finished runs that should have a value of this variable."""
        done = self.status == Status.DONE
        return np.asarray(done & ~self.unsolved if self.sweep.variables[name].needs_solve else done)

    def find_missing(self, name: str) -> Mask:
        """Return a mask of the finished runs that should have a value of this variable, but have none.

        No run is marked if the whole variable was dropped from the dataset.
        """
        if name not in self.dataset:
            return np.zeros(self.status.shape, bool)
        return np.asarray(self.finished_for(name) & np.isnan(self.read_arranged(name)))

    @cached_property
    def has_unknown_cost(self) -> Mask:
        """A mask of the cells whose algorithm makes transforms that cannot be counted, as methods × conditions.

        A store from before transforms were counted has missing costs anyway. In such a store, a missing cost means an
        uncountable algorithm only if the method has a `budget`.
        """
        is_missing = self.find_missing("transforms").any(axis=2)
        if "transforms" not in self.dataset.attrs.get("variables", ()):
            return np.zeros(is_missing.shape, bool)
        if "transforms" in self.provenance.incomplete:
            is_missing &= self.map_methods(lambda method: method.options.budget is not None)
        return np.asarray(is_missing)

    def read_chunks(self, *names: str) -> Iterator[tuple[tuple[slice, ...], list[Array]]]:
        """Yield some variables one chunk of the store at a time, for variables that may not fit in memory.

        Each item is the chunk's slices in the dataset, and a list with each variable's values there.
        """
        chunk_sizes = self._stored_variable(names[0]).encoding.get("preferred_chunks", {})
        spans = []
        for dimension, size in zip(self._dimensions, self.stored_shape, strict=True):
            step = chunk_sizes.get(dimension, size)
            spans.append([slice(start, start + step) for start in range(0, size, step)])
        for region in itertools.product(*spans):
            by_dimension = dict(zip(self._dimensions, region, strict=True))
            yield region, [self._read_region(name, by_dimension) for name in names]

    def read_maps(
        self, names: Sequence[str], methods: Array, condition: int, wanted: Mask
    ) -> Iterator[tuple[int, list[Array]]]:
        """Yield the kept fields of some runs under one condition, a few at a time. `wanted` is `methods` × trials.

        Each item is an index into `methods`, and a list with each variable's maps as runs × y × x. Cells that share a
        chunk of the store are read together, so that the chunk is not decoded once for each.
        """
        variable = self._stored_variable(names[0])
        across = [each.name for each in FIELD_DIMENSIONS]
        map_bytes = variable.dtype.itemsize * math.prod(variable.sizes[each] for each in across)
        chunks = {"trial": self.sweep.trials} | variable.encoding.get("preferred_chunks", {})
        *swept, _ = self._dimensions
        # The extra dimension of length 1 lets `unravel_index` work for a sweep that has no axes.
        places = np.transpose(np.unravel_index(self._cube_indices[methods, condition], (1, *self.sweep.shape)))[:, 1:]
        by_chunk: dict[tuple[int, ...], list[int]] = {}
        for row, place in enumerate(places):
            by_chunk.setdefault(tuple(place // [chunks.get(name, 1) for name in swept]), []).append(row)
        for rows in by_chunk.values():
            first, end = places[rows].min(axis=0), places[rows].max(axis=0) + 1
            step = int(np.clip(_MAP_BYTES_AT_ONCE // (map_bytes * np.prod(end - first)), 1, chunks["trial"]))
            for start in np.unique(np.flatnonzero(wanted[rows].any(axis=0)) // step * step).tolist():
                trials = slice(start, start + step)
                region = dict(zip(self._dimensions, [*map(slice, first, end), trials], strict=True))
                values = [self._read_region(name, region, across) for name in names]
                for row in rows:
                    if wanted[row, trials].any():
                        yield row, [each[tuple(places[row] - first)][wanted[row, trials]] for each in values]

    def read_arranged_cell(self, name: str, method: int, condition: int, trials: slice) -> Array:
        """Return what `read_cell` does, for a variable with one value for each run, from the cached whole."""
        return np.asarray(
            self.read_stored(name).reshape(-1, self.sweep.trials)[self._cube_indices[method, condition], trials]
        )

    def read_cell(self, name: str, method: int, condition: int, trials: slice) -> Array:
        """Return a variable's values for some trials of one method under one condition."""
        index = np.unravel_index(self._cube_indices[method, condition], self.sweep.shape)
        slices = [slice(position, position + 1) for position in index]
        values = self._read_region(name, dict(zip(self._dimensions, [*slices, trials], strict=True)))
        return values.reshape(values.shape[len(slices) :])
