"""The limits on a study's size, and on the names of its dataset's arrays."""

from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.axes import Axes
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.variables import VARIABLES
from drapsweep.solver.errors import InputError

MAX_RUNS = 10_000_000
MAX_METHODS = 50_000  # and as many conditions
MAX_AXIS_VALUES = 10_000

_TRAILING = {name for variable in VARIABLES.values() for each in variable.dims for name in (each.name, *each.others)}
RESERVED_NAMES = frozenset((*VARIABLES, *_TRAILING, "trial", keys.POINT, "reasons", "run_settings", "run_trial"))


def _factors(sweep: Axes, axes: list[str]) -> list[str]:
    return [f"{each.size:,} {'+'.join(each.keys)}" for each in sweep.dimensions_of(axes)]


def size_fault(sweep: Axes, trials: int) -> str | None:
    """Return a message that says why a sweep is too large, or None if it is not."""
    runs = sweep.size() * trials
    if runs > MAX_RUNS:
        factors = " × ".join([*_factors(sweep, list(sweep.axes)), f"trials={trials:,}"])
        return f"The sweep has {runs:,} runs ({factors}), and the limit is {MAX_RUNS:,}. Split it into several studies."
    for kind, axes in (("methods", sweep.method_axes), ("conditions", sweep.condition_axes)):
        if sweep.size(axes) > MAX_METHODS:
            factors = " × ".join(_factors(sweep, axes))
            return (
                f"The sweep has {sweep.size(axes):,} {kind} ({factors}), and the limit is {MAX_METHODS:,}. "
                "Take fewer values."
            )
    return None


def check_size(sweep: Sweep) -> None:
    if fault := size_fault(sweep, sweep.trials):
        raise InputError(fault)


def check_dataset_names(sweep: Sweep) -> None:
    """Refuse a sweep in which two arrays would have one name."""
    owners = {name: f"the variable {name}" for name in RESERVED_NAMES}
    arrays = [(keys.dimension(key), f"the swept key {key}") for key in sweep.axes]
    for name, owner in (*arrays, *((name, f"the metric {name}") for name in sweep.metrics)):
        if name in owners:
            raise InputError(
                f"The dataset would give the name {name} both to {owners[name]} and to {owner}. Rename yours."
            )
        owners[name] = owner
