"""What a study would do. It writes nothing."""

import logging
import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from drapsweep.pipeline.api.printed import Printed
from drapsweep.pipeline.config.checks.undersampling import undersampled
from drapsweep.pipeline.config.clusters import Queue, worker_count
from drapsweep.pipeline.config.compose.functions import Functions, by_group
from drapsweep.pipeline.config.parse.mappings import Overrides, words_of
from drapsweep.pipeline.config.study import Study, load_study
from drapsweep.pipeline.config.study_file import study_file, with_rule
from drapsweep.pipeline.execution.cost import Price, price
from drapsweep.pipeline.execution.resume import Resumption, resumption
from drapsweep.pipeline.messages import counted, duration, file_size
from drapsweep.pipeline.store.blocks import BlockGrid, runs_among
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import abridged
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Array, Mask

if TYPE_CHECKING:
    from drapsweep.pipeline.store.results import Results

log = logging.getLogger(__name__)


@dataclass(frozen=True, repr=False, eq=False)
class Plan(Printed):
    """What a study would take.

    Attributes:
        runs: all that it asks for.
        to_do: those of them that its folder lacks.
        seconds: for those, to about a factor of two, on one core like this machine's.
        output: its folder.
    """

    runs: int
    to_do: int
    seconds: float
    output: Path


def _surviving_status(old: "Results") -> Array:
    """As it will be once `run` has mended the store."""
    from drapsweep.pipeline.store.integrity import IntegrityCheck  # the plan of a new study needs no zarr

    integrity = IntegrityCheck(old)
    integrity.verify_if_quick()
    if integrity.damaged:
        log.warning(f"{old.path} has {counted(len(integrity.damaged), 'damaged block')}, whose runs are to do again.")
    return integrity.status


def _done(sweep: Sweep, found: Resumption, status: Array) -> Mask:
    if found.old is None:
        return np.zeros((len(sweep.cells), sweep.trials), bool)
    done = (status == Status.DONE) & ~found.replaced_runs(found.old.sweep)
    if set(found.replaced) & set(found.to_fill):
        done[:] = False
    return runs_among(sweep, found.old.sweep, done & ~found.old.lacking(found.to_fill, done))


def _filled_outside(sweep: Sweep, found: Resumption, status: Array) -> int:
    """Count the store's runs that the study does not ask for, but will solve again for a value that they lack."""
    old = found.old
    if old is None:
        return 0
    lacking = old.lacking(found.to_fill_everywhere, found.runs_to_complete(old, status))
    return int((lacking & ~runs_among(old.sweep, sweep)).sum())


def _stopped(sweep: Sweep, study: Study, found: Resumption, status: Array) -> Mask:
    """The runs that the same rule has skipped in the same study."""
    old = found.old
    if old is None or old.sweep != found.requested or old.provenance.stop != study.options.stop or found.replaced:
        return np.zeros((len(sweep.cells), sweep.trials), bool)
    return np.asarray(status == Status.SKIPPED)


def _axes(sweep: Sweep) -> list[str]:
    lines = ["Axes"]
    for dimension in sweep.dimensions:
        if len(dimension.keys) > 1:
            lines.append(f"  {dimension.name} ({dimension.size:,}):")
            lines += [f"    {key}: {abridged(sweep.axes[key])}" for key in dimension.keys]
        else:
            (key,) = dimension.keys
            lines.append(f"  {key} ({dimension.size:,}): {abridged(sweep.axes[key])}")
    trials = f"  trial ({sweep.trials:,})"
    if sweep.first_trial:
        trials += f": {sweep.first_trial} to {sweep.trial_numbers[-1]}"
    return [*lines, trials]


def _time(cost: Price, study: Study) -> str:
    text = f"roughly {duration(cost.seconds)} on one core like this machine's"
    workers = worker_count(study.cluster) or 1
    if workers > 1:
        text += f", or {duration(cost.seconds / workers)} on {counted(workers, 'worker')}"
    if cost.guessed:
        text += f"; only a guess for a whole solver ({', '.join(cost.guessed)})"
    return text


def _scripts(queue: Queue, output: Path) -> list[str]:
    from drapsweep.pipeline.cluster.checks import check_options  # these load Dask
    from drapsweep.pipeline.cluster.jobs import shown_script
    from drapsweep.pipeline.cluster.relay import Baton, driver_script

    check_options(queue)
    lines = ["", "Job script", shown_script(queue, output)]
    if queue.detach:
        lines += ["Driver's script", driver_script(queue, Baton(output.absolute(), "DIGEST")).text]
    return lines


def plan_study(overrides: Overrides = (), *, algorithms: Functions = None, metrics: Functions = None) -> Plan:
    """Check a study and say what `run_study` would do with the same arguments, as `drapsweep plan` does.

    Args:
        overrides: as for `run_study`.
        algorithms: as for `run_study`.
        metrics: as for `run_study`.
    """
    study = load_study(words_of(overrides), "plan", by_group(algorithms, metrics))
    found = resumption(study)
    sweep = found.requested
    runs = len(sweep.cells) * sweep.trials
    status = _surviving_status(found.old) if found.old else np.zeros(0, np.int8)
    done = _done(sweep, found, status)
    wanted = ~done & ~_stopped(sweep, study, found, status)
    if study.options.fill_only and found.old:
        wanted &= runs_among(sweep, found.old.sweep, status == Status.DONE)
    left = np.count_nonzero(wanted, axis=1)
    to_do = int(left.sum())
    cost = price(study.sweep, left, study.attachments)  # on the back end that is asked for
    counts = f"{runs:,} in all, {int(done.sum()):,} done, {to_do:,} to do"
    if study.options.stop.is_on:
        counts += " at most: the study stops itself"
    if outside := _filled_outside(sweep, found, status):
        counts += f"; {counted(outside, 'other stored run')} to solve again, for missing values"
    if excluded := int(sweep.matching(study.sweep.excluded).sum()):
        counts += f"; {counted(excluded, 'cell')} excluded"
    lines = [
        "Config",
        textwrap.indent(with_rule(study_file(study.sweep), study.options.stop), "  "),
        *_axes(study.sweep),
        "",
        f"Runs    {counts}",
        f"Time    {_time(cost, study)}",
        f"Disk    up to {file_size(BlockGrid(found.merged).bytes)}",
        f"Output  {study.output}",
    ]
    if isinstance(study.cluster, Queue):
        lines += _scripts(study.cluster, study.output)
    for warning in (*undersampled(study.sweep, study.attachments), *found.warnings):
        log.warning(warning)
    return Plan("\n".join(lines), runs, to_do, cost.seconds, study.output)
