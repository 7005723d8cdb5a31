"""The stack that a study solves, to look at or to solve by hand."""

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from drapsweep.pipeline.config.compose.functions import Functions, by_group
from drapsweep.pipeline.config.parse.mappings import Overrides, sweep_word, words_of
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.config.study_file import study_file
from drapsweep.pipeline.store.group import trailing_coordinates
from drapsweep.pipeline.study.settings import ConditionSpec
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import abridged
from drapsweep.pipeline.study.variables import TERM
from drapsweep.pipeline.worker.components import simulator_of
from drapsweep.solver.errors import InputError, check_number

_IMAGES = ("plane", "y", "x")
_MAP = ("y", "x")
_FINE_MAP = ("pupil_y", "pupil_x")


def _only_condition(sweep: Sweep) -> ConditionSpec:
    conditions = sweep.cells.conditions
    if len(conditions) > 1:
        key = max(sweep.condition_axes, key=lambda key: len(sweep.values(key)))
        values = sweep.values(key)
        raise InputError(
            f"simulate makes one stack, but {key} has the values {abridged(values)}: "
            f"give one, as in {sweep_word(key, values[:1])}."
        )
    return conditions[0]


def simulate(
    overrides: Overrides = (), trial: int = 0, *, algorithms: Functions = None, metrics: Functions = None
) -> xr.Dataset:
    """The very stack that a study with these `overrides` solves in a trial. Nothing is written.

    The dataset has `images` and `clean`, [plane, y, x] with and without noise; `true_phase`, [y, x] in radians and 0
    outside the aperture; its `true_zernike`; and the `pupil` and the `diversity` phases that a solver is told. For an
    undersampled camera those three maps are on the solver's finer grid, along `pupil_y` and `pupil_x`.

    Args:
        overrides: as for `run_study`. The methods may be swept, but there must be one condition.
        trial: the trial's number, which may lie beyond `trials`.
        algorithms: as for `run_study`, if the `overrides` name them.
        metrics: as for `run_study`, if the `overrides` name them.
    """
    check_number("trial", trial, least=0, whole=True)
    study = load_study(words_of(overrides), "run", by_group(algorithms, metrics))
    with threadpool_limits(1):  # as on the workers, for the same bits
        simulator = simulator_of(_only_condition(study.sweep), study.attachments)
        stack = simulator.stack(int(trial))
        instrument = simulator.instrument
        true_zernike = stack.truth.zernike(instrument)
    true_phase = np.where(simulator.true_instrument.aperture, stack.truth.phase, 0)
    on_grid = _MAP if instrument.fineness == 1 else _FINE_MAP
    variables = {
        "images": (_IMAGES, stack.problem.images, "intensities as recorded", "1"),
        "clean": (_IMAGES, stack.clean, "intensities without noise", "1"),
        "true_phase": (on_grid, true_phase, "true phase", "rad"),
        "true_zernike": ("term", true_zernike, "true Zernike coefficients", "rad"),
        "pupil": (on_grid, instrument.pupil, "pupil amplitude, as stated", "1"),
        "diversity": (("plane", *on_grid), instrument.diversity, "diversity phases, as stated", "rad"),
    }
    terms = trailing_coordinates(TERM, study.sweep)
    described = {  # copies, since the instrument is kept for the next call
        name: (dimensions, np.array(values), {"long_name": long_name, "units": units})
        for name, (dimensions, values, long_name, units) in (variables | terms).items()
    }
    dataset = xr.Dataset(described, attrs={"config": study_file(study.sweep)})
    return dataset.set_coords(list(terms)).assign_coords(trial=trial)
