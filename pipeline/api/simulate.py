"""The functions `simulate` and `write_stacks`, which give a study's stacks without solving them."""

import itertools
import logging
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
import xarray as xr

from drapsweep.pipeline.config.checks.undersampling import undersampling_warnings
from drapsweep.pipeline.config.clusters import Queue
from drapsweep.pipeline.config.compose.functions import Components, Functions, group_functions
from drapsweep.pipeline.config.parse.python_arguments import Overrides, sweep_argument, to_arguments
from drapsweep.pipeline.config.study import Study, load_study
from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.store.stacks import lazy_stacks, one_stack
from drapsweep.pipeline.study.limits import MAX_RUNS
from drapsweep.pipeline.study.units import with_unit
from drapsweep.pipeline.study.values import format_abridged
from drapsweep.pipeline.worker.stacks import StackSource
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError, check_number

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger(__name__)

_MAX_TRIAL = np.iinfo(np.int64).max


def _only_source(study: Study) -> StackSource:
    """Return the source of the stacks of the study's one condition, and raise InputError if it has several."""
    sweep = study.sweep
    conditions = sweep.cells.conditions
    if len(conditions) > 1:
        key = max(sweep.condition_axes, key=lambda key: len(sweep.values(key)))
        values = sweep.values(key)
        raise InputError(
            f"simulate makes the stacks of one condition, but {key} has the values {format_abridged(values)}: "
            f"give one, as in {sweep_argument(key, with_unit(values[:1], sweep.unit(key)))}."
        )
    return StackSource(conditions[0], study.attachments)


def _trial_numbers(trial: object) -> Array | None:
    """Return the numbers in a sequence of trials, or None for a single trial. Raise InputError if any is invalid."""
    if not isinstance(trial, Iterable) or isinstance(trial, str | bytes) or getattr(trial, "ndim", 1) == 0:
        check_number("trial", trial, least=0, whole=True)
        return None
    given = np.asarray(trial).tolist() if hasattr(trial, "ndim") else trial
    numbers = given[: MAX_RUNS + 1] if isinstance(given, range) else list(itertools.islice(given, MAX_RUNS + 1))
    if not 0 < len(numbers) <= MAX_RUNS:
        raise InputError(f"trial must hold from 1 to {MAX_RUNS:,} numbers, as trial=range(100) does.")
    for number in numbers:
        if type(number) is not int or not 0 <= number <= _MAX_TRIAL:  # the full check is too slow for millions
            check_number("trial", number, least=0, most=_MAX_TRIAL, whole=True)
    return np.array(numbers, np.int64)


def simulate(
    overrides: Overrides = (),
    trial: int | Sequence[int] | Array = 0,
    *,
    algorithms: Functions = None,
    metrics: Functions = None,
    components: Components = None,
) -> xr.Dataset:
    """Return exactly the stacks that a study with these `overrides` solves in one or more trials. Nothing is written.

    The dataset has `images` and `clean`, which are the stack with and without noise, as [plane, y, x]. `true_phase` is
    [y, x], in radians, and is 0 outside the aperture. `true_zernike` holds its Zernike coefficients. Unless
    `amplitude=uniform`, there is also `true_amplitude`. `pupil` and `diversity` are the amplitude and the phases that
    a solver is given, and a segmented pupil has `segments`. For an undersampled camera, the maps over the pupil are on
    the solver's finer grid, whose dimensions are `pupil_y` and `pupil_x`.

    For a sequence of trials, each variable that differs between trials has `trial` as its first dimension. Those
    variables are Dask arrays, and are simulated each time that they are computed.

    One seed and trial give the same wavefront in every condition. So keep stacks for training apart from those for
    testing by their trials or by `seed`, and never by the noise alone.

    Args:
        overrides: the study, as for `run_study`. The methods may be swept, but there must be only one condition.
        trial: the trial's number, which may lie beyond `trials`; or a sequence of such numbers, such as `range(5000)`.
        algorithms: your own algorithms, as for `run_study`. They are needed if `overrides` names them.
        metrics: your own metrics, as for `run_study`. They are needed if `overrides` names them.
        components: your own functions for other groups, as for `run_study`.
    """
    numbers = _trial_numbers(trial)
    study = load_study(to_arguments(overrides), "run", group_functions(algorithms, metrics, components))
    source = _only_source(study)
    first = study.sweep.first_trial
    if (lowest := np.min(trial if numbers is None else numbers)) < first:
        log.warning(
            f"first_trial={first} does not change the numbers in trial=, so this simulates trial {lowest}. For the "
            f"study's own trials, give trial=range({first}, {study.sweep.trial_numbers.stop})."
        )
    if numbers is None:
        return one_stack(source, study.sweep, cast(int, trial))
    return lazy_stacks(source, study.sweep, numbers)


def write_stacks(
    overrides: Overrides = (),
    client: "Client | None" = None,
    *,
    algorithms: Functions = None,
    metrics: Functions = None,
    components: Components = None,
) -> Path:
    """Simulate stacks on the workers and write them as a new Zarr store, as `drapsweep simulate` does.

    It returns the store's path. `xarray.open_zarr` reads the store as the dataset that `simulate` gives.

    Args:
        overrides: the study, as for `simulate`. `trials` and `first_trial` choose the trials, `cluster` the workers,
            and `output` the path of the store.
        client: a Dask client, which is used in place of `cluster` and left open.
        algorithms: your own algorithms, as for `run_study`. They are needed if `overrides` names them.
        metrics: your own metrics, as for `run_study`. They are needed if `overrides` names them.
        components: your own functions for other groups, as for `run_study`.

    Raises:
        InputError: for bad input, or if something is at `output` already. It is left as it was.
        StudyError: if a stack cannot be simulated or written. Nothing is left at `output`.
    """
    study = load_study(to_arguments(overrides), "simulate", group_functions(algorithms, metrics, components))
    source = _only_source(study)
    if client is None and isinstance(study.cluster, Queue) and study.cluster.detach:
        raise InputError("simulate cannot be resumed, so it cannot use cluster.detach=true: give cluster.detach=false.")
    from drapsweep.pipeline.execution.stack_writer import write_on_workers  # imported late, because it loads Dask

    output = study.output if study.options.output else study.output.with_name(f"{study.output.name}.zarr")
    try:
        stacks = lazy_stacks(source, study.sweep, np.array(study.sweep.trial_numbers))
    except InputError:
        raise
    except Exception as error:  # The instrument, which gives the arrays' shapes, may be built by the user's code.
        raise StudyError(f"The condition's components cannot be built ({type(error).__name__}: {error}).") from error
    for warning in undersampling_warnings(study.sweep, study.attachments):
        log.warning(warning)
    write_on_workers(source, stacks, output, study.cluster, client)
    return output
