"""Runs of a store's grid, packed with all that a worker needs for them."""

import dataclasses

import numpy as np

from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.execution.write_buffer import CELL, TRIAL
from drapsweep.pipeline.store.blocks import BlockGrid
from drapsweep.pipeline.study.settings import MethodSpec
from drapsweep.pipeline.worker.batch import Batch
from drapsweep.solver.arrays import Array


def _on_requested_backend(study: Study, method: MethodSpec) -> MethodSpec:
    backend = study.sweep.fixed.get("backend", method.options.backend)
    if backend == method.options.backend:
        return method
    return MethodSpec(method.algorithm, dataclasses.replace(method.options, backend=backend))


def batch_of(study: Study, grid: BlockGrid, runs: Array) -> Batch:
    """The settings are the store's, which may be wider than the study. The code and the files are the study's."""
    sweep = grid.sweep
    method = grid.cells.method[runs[:, CELL]]
    condition = grid.cells.condition[runs[:, CELL]]
    methods = {index: _on_requested_backend(study, grid.cells.methods[index]) for index in np.unique(method).tolist()}
    conditions = {index: grid.cells.conditions[index] for index in np.unique(condition).tolist()}
    files = {choice.parameters.get("file") for spec in conditions.values() for choice in spec.choices.values()}
    arrays = {name: array for name, array in study.attachments.arrays.items() if name in files}
    return Batch(
        runs=np.column_stack([method, condition, sweep.first_trial + runs[:, TRIAL]]),
        methods=methods,
        conditions=conditions,
        stored=sweep.stored,
        variables=sweep.variables,
        computed=tuple(filter(study.sweep.computes, sweep.variables.ours)),
        attachments=dataclasses.replace(study.attachments, arrays=arrays),
        metrics=tuple(study.sweep.metrics.values()),
        timeout=study.options.timeout,
    )
