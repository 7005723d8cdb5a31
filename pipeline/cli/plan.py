"""drapsweep plan. It writes nothing."""

import textwrap

import numpy as np

from drapsweep.pipeline.cli import DONE
from drapsweep.pipeline.config.clusters import Queue, worker_count
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.config.study_file import study_file
from drapsweep.pipeline.config.values import shown
from drapsweep.pipeline.execution.resume import resumption
from drapsweep.pipeline.messages import counted, duration, file_size, say
from drapsweep.pipeline.plan.cost import seconds_per_run
from drapsweep.pipeline.plan.grid import Grid
from drapsweep.pipeline.variables import Status


def _abridged(values: list[object]) -> str:
    texts = list(map(shown, values))
    return ", ".join(texts if len(texts) <= 12 else [*texts[:5], "…", *texts[-2:]])


def main(words: list[str]) -> int:
    study = load_study(words, "plan")
    found = resumption(study)
    grid = Grid(found.requested)
    runs = np.broadcast_to(grid.distinct, grid.shape)
    done = np.zeros(grid.shape, bool)
    if found.old:
        methods, conditions = grid.positions(found.old.grid.sweep)
        stored = found.old.status()[np.ix_(methods, conditions)][..., : grid.shape[2]] == Status.DONE
        done[..., : stored.shape[2]] = stored & (methods >= 0)[:, None, None] & (conditions >= 0)[:, None]
    to_do = (runs & ~done).sum(axis=2)
    seconds, workers = float((to_do * seconds_per_run(grid.sweep)).sum()), worker_count(study.cluster)
    script = ""
    if isinstance(study.cluster, Queue):
        from drapsweep.pipeline.execution.queues import job_script

        script = job_script(study.cluster, study.output / "logs")
    for note in found.notes:
        say(note)
    print(f"Config\n{textwrap.indent(study_file(study.sweep), '  ')}\nAxes")
    for key, values in study.sweep.axes.items():
        print(f"  {key} ({len(values):,}): {_abridged(values)}")
    print(f"  trial ({study.sweep.trials:,})\n")
    print(f"Runs    {runs.sum():,} in all, {(runs & done).sum():,} done, {to_do.sum():,} to do")
    wall = f", or {duration(seconds / workers)} on {counted(workers, 'worker')}" if workers and workers > 1 else ""
    print(f"Time    roughly {duration(seconds)} on one core like this machine's{wall}")
    print(f"Disk    up to {file_size(Grid(found.merged).bytes)}")
    print(f"Output  {study.output}")
    if script:
        print(f"\nJob script\n{script}")
    return DONE
