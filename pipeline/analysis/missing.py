"""Messages that name the runs and methods which a table leaves out, with the reason and the remedy.

A run is *missing* a variable if it finished without a value of it. If that variable is `SOLVED_MARKER`, the run's image
stack was simulated but not solved, as with bound_only=true.
"""

from collections import Counter
from pathlib import Path

import numpy as np

from drapsweep.pipeline.analysis.display_names import method_name
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.messages import format_count, format_list
from drapsweep.pipeline.store.advice import fill_command
from drapsweep.pipeline.store.folder import STORE, find_store
from drapsweep.pipeline.store.formats import read_root, read_sweep, stored_variable_names
from drapsweep.pipeline.store.results import is_finished
from drapsweep.pipeline.study.cells import CellTable
from drapsweep.pipeline.study.variables import BOUND_ADVICE, BOUNDS, SOLVED_MARKER, Status
from drapsweep.solver.arrays import Array, Mask
from drapsweep.solver.errors import InputError

# Apart from the metric, a table's columns need these variables, or others that are always computed with one of them.
_OTHER_COLUMN_VARIABLES = ("wavefront_error", "bound", "spectral_gap")
COUNTING_ADVICE = (
    "A method's cost can be counted only if it makes all its transforms by P_A, by M and M_adjoint, "
    "or by calling retrieve. Otherwise it can declare its cost, through an argument named declare_cost."
)


def _total_by_method(runs: Runs, counts: Array) -> Counter[str]:
    """Return the total for each method's name, from counts of methods × conditions. Totals of 0 are left out."""
    totals: Counter[str] = Counter()
    for method in np.flatnonzero(counts.any(axis=1)).tolist():
        totals[method_name(runs.sweep, runs.methods[method])] += int(counts[method].sum())
    return totals


def _format_totals(totals: Counter[str]) -> str:
    """Return the totals as text, such as "4 runs of ap and 1 run of raar"."""
    return format_list([f"{format_count(count, 'run')} of {method}" for method, count in totals.items()])


def _fill_advice(runs: Runs, name: str) -> str:
    """Return the sentence that says how to compute a variable for the finished runs that lack it."""
    folder = Path(runs.dataset.encoding.get("output", ""))
    if "output" not in runs.dataset.encoding or not (folder / STORE).is_dir():
        change = "bound_only=false" if name == SOLVED_MARKER else "fill=true"
        return f"To compute the missing values, repeat the study that those runs come from, with {change}."
    stored = read_root(find_store(folder))["attributes"]  # the dataset may be only a selection
    sweep = read_sweep(stored)
    if name in stored_variable_names(stored, sweep) and name not in runs.provenance.incomplete:
        return "The study's store has those values, so they were masked in this dataset."
    command = fill_command(folder, sweep, runs.provenance)
    if name == SOLVED_MARKER:  # the study's own command may have bound_only=true, so repeating it might solve nothing
        return f"To solve them, run: {command}"
    return (
        "To compute the missing values, add fill=true to the study's command, or run this, which starts no new run: "
        f"{command}"
    )


def remedy(runs: Runs, name: str) -> str:
    """Return sentences that say why some finished runs lack a variable, or how to get it."""
    is_missing = runs.find_missing(name).any(axis=2)
    if name == "transforms" and runs.has_unknown_cost.any():
        return f"The cost of those runs is unknown. {COUNTING_ADVICE}"
    has_own_noise = runs.map_conditions(lambda condition: not condition.noise.is_built_in)
    if name in BOUNDS.values() and (is_missing & has_own_noise).any():
        return BOUND_ADVICE
    return _fill_advice(runs, name)


def _missing_value_warnings(runs: Runs, name: str, consequence: str) -> list[str]:
    """Return a message about the finished runs that have no value of a variable, if there are any."""
    totals = _total_by_method(runs, runs.find_missing(name).sum(axis=2))
    if not totals:
        return []
    total = format_count(totals.total(), "finished run")
    return [f"{name} is missing from {total}: {_format_totals(totals)}. {consequence} {remedy(runs, name)}"]


def _not_run_warnings(runs: Runs) -> list[str]:
    """Return a message about the methods that have pending runs but no finished run in some condition, if any."""
    if runs.provenance.ends_with_finished_race:  # a finished race leaves runs pending on purpose
        return []
    waiting = (runs.status == Status.PENDING).any(axis=2)
    waiting &= ~np.isin(runs.status, [Status.DONE, Status.FAILED]).any(axis=2)
    totals = _total_by_method(runs, waiting)
    if not totals:
        return []
    names = list(totals)
    if len(runs.conditions) > 1:
        names = [f"{method} in {format_count(count, 'condition')}" for method, count in totals.items()]
    return [f"No run has finished for {format_list(names)}, so the tables and the verdicts leave those cells out."]


def _masked_run_warnings(runs: Runs) -> list[str]:
    """Return a message about the runs that are absent although another method has tried the same stack, if any."""
    finished = is_finished(runs.status)
    holes = (runs.status == Status.SKIPPED) & runs.present[..., None] & finished.any(axis=0)
    if runs.has_stopping_rule:
        # The runs after a cell's last finished run were skipped by the stopping rule, and not masked.
        holes &= np.logical_or.accumulate(finished[..., ::-1], axis=2)[..., ::-1]
    totals = _total_by_method(runs, holes.sum(axis=2))
    if not totals:
        return []
    return [
        f"The dataset lacks {format_count(totals.total(), 'run')} on stacks that another method has tried: "
        f"{_format_totals(totals)}. Each pair of methods is compared on the stacks that both have tried. If runs were "
        "masked because of their results, as by where(status == 1), the verdicts are biased: give the whole dataset "
        "instead."
    ]


def _unsolved_run_warnings(runs: Runs, metric: str) -> list[str]:
    """Return a message about the runs for which only the bound was computed, if the metric needs a solve."""
    totals = _total_by_method(runs, runs.unsolved.sum(axis=2))
    if not (totals and runs.sweep.variables[metric].needs_solve):
        return []
    return [
        f"Only the bound was computed for {format_count(totals.total(), 'run')}: {_format_totals(totals)}. The tables "
        f"and the verdicts on {metric} leave those runs out. {_fill_advice(runs, SOLVED_MARKER)}"
    ]


def verdict_warnings(runs: Runs, metric: str) -> list[str]:
    """Return a message for each kind of run that a comparison on the metric cannot use."""
    missing_values = _missing_value_warnings(runs, metric, "A condition with such runs gets no verdict.")
    return [
        *_not_run_warnings(runs),
        *_unsolved_run_warnings(runs, metric),
        *_masked_run_warnings(runs),
        *missing_values,
    ]


def table_warnings(runs: Runs, metric: str) -> list[str]:
    """Return the `verdict_warnings`, and a message for each other variable of a table that some finished runs lack."""
    messages = verdict_warnings(runs, metric)
    for name in _OTHER_COLUMN_VARIABLES:
        if name != metric:
            messages += _missing_value_warnings(runs, name, "The columns that need it leave those runs out.")
    return messages


def require_values(key: str, metric: str, cells: CellTable, has_missing_value: Mask, *, is_cost: bool = False) -> None:
    """Raise InputError if a race or a stopping rule uses a metric of which some finished runs have no value.

    The method of those runs would otherwise be dropped as a loser. `key` is the config key that chose the metric, and
    `has_missing_value` marks the cells that have such runs. `is_cost` says that the metric is derived from transforms.
    """
    names = dict.fromkeys(cells.specs(cell)[0].algorithm.name for cell in np.flatnonzero(has_missing_value).tolist())
    if not names:
        return
    text = f"{key}={metric} cannot be used, because finished runs of {format_list(list(names))} have no value of it."
    if is_cost or metric == "transforms":
        text += f" The cost of those runs is unknown. {COUNTING_ADVICE}"
    raise InputError(f"{text} Leave that algorithm out, or choose another {key}. The finished runs are kept.")
