"""Sentences that name the runs and methods which a table leaves out, with the reason and the remedy."""

from collections import Counter
from pathlib import Path

import numpy as np

from drapsweep.pipeline.analysis.names import method_name
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.messages import counted, listed
from drapsweep.pipeline.store.advice import fill_command
from drapsweep.pipeline.store.folder import STORE, find_store
from drapsweep.pipeline.store.formats import held_variables, read_root, sweep_of
from drapsweep.pipeline.store.results import is_finished
from drapsweep.pipeline.study.cells import CellTable
from drapsweep.pipeline.study.variables import BOUND_ADVICE, SOLVED, Status
from drapsweep.solver.arrays import Array, Mask
from drapsweep.solver.errors import InputError

# A table's other columns need these variables, or others that are always computed together with one of them.
_OF_OTHER_COLUMNS = ("wavefront_error", "bound", "spectral_gap")
COUNTING_ADVICE = "To be counted, a method must transform only by P_A, by M and M_adjoint, or by calling retrieve."


def _by_method(runs: Runs, counts: Array) -> Counter[str]:
    """Add up counts of methods × conditions under each method's name."""
    totals: Counter[str] = Counter()
    for method in np.flatnonzero(counts.any(axis=1)).tolist():
        totals[method_name(runs.sweep, runs.methods[method])] += int(counts[method].sum())
    return totals


def _whose(totals: Counter[str]) -> str:
    return listed([f"{count:,} of {method}" for method, count in totals.items()])


def _fill_advice(runs: Runs, name: str) -> str:
    folder = Path(runs.dataset.encoding.get("output", ""))
    if "output" not in runs.dataset.encoding or not (folder / STORE).is_dir():
        change = "bound_only=false" if name == SOLVED else "fill=true"
        return f"To compute it, run the study that those runs come from again, with {change}."
    stored = read_root(find_store(folder))["attributes"]  # the dataset may be only a selection
    sweep = sweep_of(stored)
    if name in held_variables(stored, sweep) and name not in runs.provenance.incomplete:
        return "The study's store has those values, so they were masked in this dataset."
    command = fill_command(folder, sweep, runs.provenance)
    if name == SOLVED:  # the study's own command may be the one that solves nothing
        return f"To solve them, run: {command}"
    return f"To compute it, add fill=true to the study's command, or run this, which starts no new run: {command}"


def remedy(runs: Runs, name: str) -> str:
    """Say why some finished runs lack a variable, and how to get it."""
    lacking = runs.lacking(name).any(axis=2)
    if name == "transforms" and runs.has_unknown_cost.any():
        return f"Their cost is unknown. {COUNTING_ADVICE}"
    has_own_noise = runs.of_each_condition(lambda condition: not condition.noise.is_ours)
    if name == "bound" and (lacking & has_own_noise).any():
        return BOUND_ADVICE
    return _fill_advice(runs, name)


def _lacking(runs: Runs, name: str, consequence: str) -> list[str]:
    totals = _by_method(runs, runs.lacking(name).sum(axis=2))
    if not totals:
        return []
    total = counted(totals.total(), "finished run")
    return [f"{name} is missing from {total}: {_whose(totals)}. {consequence} {remedy(runs, name)}"]


def _not_run(runs: Runs) -> list[str]:
    if runs.provenance.race_is_finished:
        return []
    waiting = (runs.status == Status.PENDING).any(axis=2)
    waiting &= ~np.isin(runs.status, [Status.DONE, Status.FAILED]).any(axis=2)
    totals = _by_method(runs, waiting)
    if not totals:
        return []
    names = list(totals)
    if len(runs.conditions) > 1:
        names = [f"{method} in {counted(count, 'condition')}" for method, count in totals.items()]
    return [f"No run has finished for {listed(names)}, so the tables and the verdicts leave that out."]


def _masked(runs: Runs) -> list[str]:
    finished = is_finished(runs.status)
    holes = (runs.status == Status.SKIPPED) & runs.present[..., None] & finished.any(axis=0)
    if runs.is_stopped:  # a rule skips only the trials after a cell's last run
        holes &= np.logical_or.accumulate(finished[..., ::-1], axis=2)[..., ::-1]
    totals = _by_method(runs, holes.sum(axis=2))
    if not totals:
        return []
    return [
        f"The dataset lacks {counted(totals.total(), 'run')} on stacks that another method has tried: "
        f"{_whose(totals)}. Each pair is compared on the stacks that it shares. If runs were masked because of their "
        "results, as by where(status == 1), the verdicts are biased: give the whole dataset instead."
    ]


def _unsolved(runs: Runs, metric: str) -> list[str]:
    totals = _by_method(runs, runs.unsolved.sum(axis=2))
    if not (totals and runs.sweep.variables[metric].needs_solve):
        return []
    return [
        f"Only the bound was computed for {counted(totals.total(), 'run')}: {_whose(totals)}. The tables and the "
        f"verdicts of {metric} leave those out. {_fill_advice(runs, SOLVED)}"
    ]


def in_verdicts(runs: Runs, metric: str) -> list[str]:
    """Return a sentence for each kind of run that a comparison on the metric cannot use."""
    lacking = _lacking(runs, metric, "A condition with such runs gets no verdict.")
    return [*_not_run(runs), *_unsolved(runs, metric), *_masked(runs), *lacking]


def in_tables(runs: Runs, metric: str) -> list[str]:
    """Return the sentences of `in_verdicts`, and one for each other column that some finished runs lack."""
    found = in_verdicts(runs, metric)
    for name in _OF_OTHER_COLUMNS:
        if name != metric:
            found += _lacking(runs, name, "The columns that need it leave those runs out.")
    return found


def require_values(key: str, metric: str, cells: CellTable, lacking: Mask) -> None:
    """Refuse to race or stop on a metric that finished runs lack, since their method would be dropped as a loser.

    `key` is the one that chose the metric, and `lacking` marks the cells that have such runs.
    """
    names = dict.fromkeys(cells.specs(cell)[0].algorithm.name for cell in np.flatnonzero(lacking).tolist())
    if not names:
        return
    text = f"{key}={metric} cannot be used, because finished runs of {listed(list(names))} have no value of it."
    if metric == "transforms":
        text += f" Their cost is unknown. {COUNTING_ADVICE}"
    raise InputError(f"{text} Leave that algorithm out, or choose another {key}. The finished runs are kept.")
