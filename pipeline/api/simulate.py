"""The function `simulate`, which returns one of a study's stacks, to look at or to solve by hand."""

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from drapsweep.pipeline.config.compose.functions import Components, Functions, group_functions
from drapsweep.pipeline.config.parse.python_arguments import Overrides, sweep_argument, to_arguments
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.config.study_file import format_study_file
from drapsweep.pipeline.store.group import trailing_coordinates
from drapsweep.pipeline.study.settings import ConditionSpec
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import format_abridged
from drapsweep.pipeline.study.variables import TERM
from drapsweep.pipeline.worker.components import build_simulator
from drapsweep.solver.errors import InputError, check_number

# The dimensions of the dataset's variables.
_IMAGE_DIMENSIONS = ("plane", "y", "x")
_MAP_DIMENSIONS = ("y", "x")
_FINE_MAP_DIMENSIONS = ("pupil_y", "pupil_x")


def _only_condition(sweep: Sweep) -> ConditionSpec:
    """Return the sweep's one condition, and raise InputError if it has several."""
    conditions = sweep.cells.conditions
    if len(conditions) > 1:
        key = max(sweep.condition_axes, key=lambda key: len(sweep.values(key)))
        values = sweep.values(key)
        raise InputError(
            f"simulate makes one stack, but {key} has the values {format_abridged(values)}: "
            f"give one, as in {sweep_argument(key, values[:1])}."
        )
    return conditions[0]


def simulate(
    overrides: Overrides = (),
    trial: int = 0,
    *,
    algorithms: Functions = None,
    metrics: Functions = None,
    components: Components = None,
) -> xr.Dataset:
    """Return exactly the stack that a study with these `overrides` solves in one trial. Nothing is written.

    The dataset has `images` and `clean`, which are the stack with and without noise, as [plane, y, x]. `true_phase` is
    [y, x], in radians, and is 0 outside the aperture. `true_zernike` holds its Zernike coefficients. `pupil` and
    `diversity` are the amplitude and the phases that a solver is given. For an undersampled camera, `true_phase`,
    `pupil` and `diversity` are on the solver's finer grid, whose dimensions are `pupil_y` and `pupil_x`.

    Args:
        overrides: the study, as for `run_study`. The methods may be swept, but there must be only one condition.
        trial: the trial's number, which may lie beyond `trials`.
        algorithms: your own algorithms, as for `run_study`. They are needed if `overrides` names them.
        metrics: your own metrics, as for `run_study`. They are needed if `overrides` names them.
        components: your own functions for other groups, as for `run_study`.
    """
    check_number("trial", trial, least=0, whole=True)
    study = load_study(to_arguments(overrides), "run", group_functions(algorithms, metrics, components))
    with threadpool_limits(1):  # the workers' setting, so that the stack is the same bit for bit
        simulator = build_simulator(_only_condition(study.sweep), study.attachments)
        stack = simulator.stack(int(trial))
        instrument = simulator.instrument
        true_zernike = stack.truth.zernike(instrument)
    true_phase = np.where(simulator.true_instrument.aperture, stack.truth.phase, 0)
    map_dimensions = _MAP_DIMENSIONS if instrument.upsampling == 1 else _FINE_MAP_DIMENSIONS
    variables = {
        "images": (_IMAGE_DIMENSIONS, stack.problem.images, "intensities as recorded", "1"),
        "clean": (_IMAGE_DIMENSIONS, stack.clean, "intensities without noise", "1"),
        "true_phase": (map_dimensions, true_phase, "true phase", "rad"),
        "true_zernike": ("term", true_zernike, "true Zernike coefficients", "rad"),
        "pupil": (map_dimensions, instrument.pupil, "pupil amplitude, as stated", "1"),
        "diversity": (("plane", *map_dimensions), instrument.diversity, "diversity phases, as stated", "rad"),
    }
    terms = trailing_coordinates(TERM, study.sweep)
    with_attributes = {  # the arrays are copied, because the instrument is cached for the next call
        name: (dimensions, np.array(values), {"long_name": long_name, "units": units})
        for name, (dimensions, values, long_name, units) in (variables | terms).items()
    }
    dataset = xr.Dataset(with_attributes, attrs={"config": format_study_file(study.sweep)})
    return dataset.set_coords(list(terms)).assign_coords(trial=trial)
