"""The limits on a study's size, and on the names of its dataset's arrays."""

from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.axes import Axes
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.variables import VARIABLES
from drapsweep.solver.errors import InputError

MAX_RUNS = 10_000_000
MAX_METHODS = 50_000  # the same limit applies to the number of conditions
MAX_AXIS_VALUES = 10_000

# The names of the dimensions and coordinates within one run's value, such as `iteration` and `term`.
_TRAILING_NAMES = {
    name for variable in VARIABLES.values() for each in variable.dims for name in (each.name, *each.extra_coordinates)
}
# The names that a dataset uses for itself, which no swept key or user's metric may have.
RESERVED_NAMES = frozenset((*VARIABLES, *_TRAILING_NAMES, "trial", keys.POINT, "reasons", "run_settings", "run_trial"))


def _describe_dimensions(sweep: Axes, axes: list[str]) -> list[str]:
    """Return the length and the keys of each dimension of these axes, as text such as "3 noise.snr_db"."""
    return [f"{each.size:,} {'+'.join(each.keys)}" for each in sweep.dimensions_for(axes)]


def size_limit_message(sweep: Axes, trials: int) -> str | None:
    """Return a message that says why a sweep is too large, or None if it is not."""
    runs = sweep.size() * trials
    if runs > MAX_RUNS:
        factors = " × ".join([*_describe_dimensions(sweep, list(sweep.axes)), f"trials={trials:,}"])
        return f"The sweep has {runs:,} runs ({factors}), and the limit is {MAX_RUNS:,}. Split it into several studies."
    for kind, axes in (("methods", sweep.method_axes), ("conditions", sweep.condition_axes)):
        if sweep.size(axes) > MAX_METHODS:
            factors = " × ".join(_describe_dimensions(sweep, axes))
            return (
                f"The sweep has {sweep.size(axes):,} {kind} ({factors}), and the limit is {MAX_METHODS:,}. "
                "Take fewer values."
            )
    return None


def check_size(sweep: Sweep) -> None:
    """Raise InputError if the sweep has too many runs, methods or conditions."""
    if message := size_limit_message(sweep, sweep.trials):
        raise InputError(message)


def check_dataset_names(sweep: Sweep) -> None:
    """Raise InputError if two arrays of the sweep's dataset would have the same name."""
    owners = {name: f"the variable {name}" for name in RESERVED_NAMES}
    arrays = [(keys.dimension_name(key), f"the swept key {key}") for key in sweep.axes]
    for name, owner in (*arrays, *((name, f"the metric {name}") for name in sweep.metrics)):
        if name in owners:
            raise InputError(
                f"The dataset would give the name {name} both to {owners[name]} and to {owner}. Rename yours."
            )
        owners[name] = owner
