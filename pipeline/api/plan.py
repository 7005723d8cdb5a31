"""The `plan` command, which checks a study and estimates its runs, time and disk space without writing anything.

A cell is one method (an algorithm with its parameters) under one condition (the optics and the noise). A mask of runs
is an array of cells × trials. `resumed.old` is the store that the study's folder already has, if any.
"""

import logging
import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from drapsweep.pipeline.api.result import CommandResult
from drapsweep.pipeline.config.checks.undersampling import undersampling_warnings
from drapsweep.pipeline.config.clusters import Queue, worker_count
from drapsweep.pipeline.config.compose.functions import Components, Functions, group_functions
from drapsweep.pipeline.config.parse.python_arguments import Overrides, to_arguments
from drapsweep.pipeline.config.study import Study, load_study
from drapsweep.pipeline.config.study_file import format_study_file, with_stopping_rule
from drapsweep.pipeline.execution.cost import TimeEstimate, estimate_time
from drapsweep.pipeline.execution.resume import ResumptionPlan, plan_resumption
from drapsweep.pipeline.messages import format_count, format_duration, format_file_size
from drapsweep.pipeline.store.blocks import BlockGrid, runs_among
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.units import with_unit
from drapsweep.pipeline.study.values import format_abridged
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Array, Mask

if TYPE_CHECKING:
    from drapsweep.pipeline.store.results import Results

log = logging.getLogger(__name__)


@dataclass(frozen=True, repr=False, eq=False)
class Plan(CommandResult):
    """An estimate of the work that a study needs.

    Attributes:
        runs: the number of runs that the study asks for.
        to_do: the number of those runs that are still to be solved. With a stopping rule, it is an upper limit.
        seconds: the time that `to_do` runs take on one core like this machine's, to about a factor of two.
        output: the study's folder.
    """

    runs: int
    to_do: int
    seconds: float
    output: Path


def _status_after_repair(old: "Results") -> Array:
    """Return the status that each stored run will have once `run` has repaired the store."""
    from drapsweep.pipeline.store.integrity import IntegrityCheck  # imported late: planning a new study needs no Zarr

    integrity = IntegrityCheck(old)
    integrity.verify_if_quick()
    if integrity.damaged:
        log.warning(
            f"{old.path} has {format_count(len(integrity.damaged), 'damaged block')}, whose runs must be redone."
        )
    return integrity.status


def _finished_runs(sweep: Sweep, resumed: ResumptionPlan, status: Array) -> Mask:
    """Return a mask of the sweep's runs that the store already has, and that need not be solved again."""
    if resumed.old is None:
        return np.zeros((len(sweep.cells), sweep.trials), bool)
    done = (status == Status.DONE) & ~resumed.replaced_runs(resumed.old.sweep)
    if set(resumed.replaced) & set(resumed.to_fill):  # a metric is to be recomputed, which needs every run solved again
        done[:] = False
    return runs_among(sweep, resumed.old.sweep, done & ~resumed.old.runs_missing(resumed.to_fill, done))


def _count_other_runs_to_fill(sweep: Sweep, resumed: ResumptionPlan, status: Array) -> int:
    """Count the stored runs that the study does not ask for, but will solve again to compute a missing value."""
    old = resumed.old
    if old is None:
        return 0
    missing = old.runs_missing(resumed.to_fill_everywhere, resumed.runs_to_complete(old, status))
    return int((missing & ~runs_among(old.sweep, sweep)).sum())


def _skipped_runs(sweep: Sweep, study: Study, resumed: ResumptionPlan, status: Array) -> Mask:
    """Return a mask of the runs that the stopping rule has skipped, if the study and the rule are unchanged."""
    old = resumed.old
    if old is None or old.sweep != resumed.requested or old.provenance.stop != study.options.stop or resumed.replaced:
        return np.zeros((len(sweep.cells), sweep.trials), bool)
    return np.asarray(status == Status.SKIPPED)


def _format_axes(sweep: Sweep) -> list[str]:
    """Return the lines of the plan that list each swept key with its values, and the trials."""
    lines = ["Axes"]
    values = {key: format_abridged(with_unit(each, sweep.unit(key))) for key, each in sweep.axes.items()}
    for dimension in sweep.dimensions:
        if len(dimension.keys) > 1:
            lines.append(f"  {dimension.name} ({dimension.size:,}):")
            lines += [f"    {key}: {values[key]}" for key in dimension.keys]
        else:
            (key,) = dimension.keys
            lines.append(f"  {key} ({dimension.size:,}): {values[key]}")
    trials = f"  trial ({sweep.trials:,})"
    if sweep.first_trial:
        trials += f": {sweep.first_trial} to {sweep.trial_numbers[-1]}"
    return [*lines, trials]


def _format_time(cost: TimeEstimate, study: Study) -> str:
    """Return the plan's estimate of the time, on one core and on all the workers."""
    text = f"roughly {format_duration(cost.seconds)} on one core like this machine's"
    workers = worker_count(study.cluster) or 1
    if workers > 1:
        text += f", or {format_duration(cost.seconds / workers)} on {format_count(workers, 'worker')}"
    if cost.guessed_algorithms:
        text += (
            f"; the time is only a guess for an algorithm that is a whole solver ({', '.join(cost.guessed_algorithms)})"
        )
    return text


def _format_disk(resumed: ResumptionPlan) -> str:
    """Return the plan's estimate of the size of the store, with the share that kept fields have in it."""
    fields = resumed.pupils.map_bytes(resumed.merged)
    text = f"up to {format_file_size(BlockGrid(resumed.merged).bytes + fields)}"  # this grid has no room for fields
    return f"{text}, of which {format_file_size(fields)} for keep_fields=true" if fields else text


def _format_scripts(queue: Queue, output: Path) -> list[str]:
    """Return the lines of the plan that show the scripts which would be submitted to the queue."""
    from drapsweep.pipeline.cluster.checks import check_job_options  # imported late, because these modules load Dask
    from drapsweep.pipeline.cluster.driver_chain import Handoff, driver_script
    from drapsweep.pipeline.cluster.jobs import preview_worker_script

    check_job_options(queue)
    lines = ["", "Job script", preview_worker_script(queue, output)]
    if queue.detach:
        # A real script has the hash of the submitted study in place of "DIGEST".
        lines += ["Driver's script", driver_script(queue, Handoff(output.absolute(), "DIGEST")).text]
    return lines


def plan_study(
    overrides: Overrides = (),
    *,
    algorithms: Functions = None,
    metrics: Functions = None,
    components: Components = None,
) -> Plan:
    """Check a study and say what `run_study` would do with the same arguments, as `drapsweep plan` does.

    Args:
        overrides: the study, as for `run_study`.
        algorithms: your own algorithms, as for `run_study`.
        metrics: your own metrics, as for `run_study`.
        components: your own functions for other groups, as for `run_study`.
    """
    study = load_study(to_arguments(overrides), "plan", group_functions(algorithms, metrics, components))
    resumed = plan_resumption(study)
    sweep = resumed.requested
    runs = len(sweep.cells) * sweep.trials
    status = _status_after_repair(resumed.old) if resumed.old else np.zeros(0, np.int8)
    done = _finished_runs(sweep, resumed, status)
    wanted = ~done & ~_skipped_runs(sweep, study, resumed, status)
    if study.options.fill_only and resumed.old:
        wanted &= runs_among(sweep, resumed.old.sweep, status == Status.DONE)
    runs_per_cell = np.count_nonzero(wanted, axis=1)
    to_do = int(runs_per_cell.sum())
    # The time is that of `study.sweep`, and not of `sweep`, because it has the back end that was asked for.
    cost = estimate_time(study.sweep, runs_per_cell, study.attachments)
    counts = f"{runs:,} in all, {int(done.sum()):,} done, {to_do:,} to do"
    if study.options.stop.is_on:
        counts += " at most, because the study has a stopping rule"
    if other_runs := _count_other_runs_to_fill(sweep, resumed, status):
        counts += f"; {format_count(other_runs, 'other stored run')} will be solved again to compute missing values"
    if excluded := int(sweep.excluded_by(study.sweep.excluded).sum()):
        counts += f"; {format_count(excluded, 'cell')} excluded"
    lines = [
        "Config",
        textwrap.indent(with_stopping_rule(format_study_file(study.sweep), study.options.stop), "  "),
        *_format_axes(study.sweep),
        "",
        f"Runs    {counts}",
        f"Time    {_format_time(cost, study)}",
        f"Disk    {_format_disk(resumed)}",
        f"Output  {study.output}",
    ]
    if isinstance(study.cluster, Queue):
        lines += _format_scripts(study.cluster, study.output)
    for warning in (*undersampling_warnings(study.sweep, study.attachments), *resumed.warnings):
        log.warning(warning)
    return Plan("\n".join(lines), runs, to_do, cost.seconds, study.output)
