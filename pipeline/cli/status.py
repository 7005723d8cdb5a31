"""drapsweep status. It only reads."""

from collections import Counter

import numpy as np

from drapsweep.pipeline.cli import DONE
from drapsweep.pipeline.cli.arguments import path_and_keys
from drapsweep.pipeline.messages import counted, duration
from drapsweep.pipeline.store.folder import find_store, race_is_finished
from drapsweep.pipeline.store.heartbeat import current_pace
from drapsweep.pipeline.store.results import DAMAGE, Results
from drapsweep.pipeline.variables import Status
from drapsweep.solver.arrays import Mask
from drapsweep.solver.errors import InputError

_REASONS_SHOWN = 10


def _reasons(results: Results, failed: Mask) -> Counter[str]:
    reasons: Counter[str] = Counter()
    for block in results.grid.blocks:
        if (here := failed[block.cells]).any():
            try:
                reasons.update(results.failures(block)[here].tolist())
            except DAMAGE:
                reasons["(the record is damaged)"] += int(here.sum())
    return reasons


def main(words: list[str]) -> int:
    folder, keys = path_and_keys("status", words)
    if keys:
        raise InputError(f"status takes only a folder: leave out {next(iter(keys))}.")
    results = Results(find_store(folder))
    status = np.where(results.grid.distinct, results.status(), Status.SKIPPED)
    pending, done, failed, _ = np.bincount(status.ravel(), minlength=len(Status)).tolist()
    print(f"{counted(pending + done + failed, 'run')}: {done:,} done, {failed:,} failed, {pending:,} pending")
    invocations = results.attributes.get("invocations", [])
    runs, seconds = (sum(each[name] for each in invocations) for name in ("runs", "worker_seconds"))
    if pace := current_pace(results.path.parent):
        print(f"Running: {pace}")
    elif race_is_finished(results.attributes):
        print(
            f"The race is finished, and did not need the pending runs. Its winners: {results.path.parent / 'best.yaml'}"
        )
    else:
        print("Not running." if pending else "Finished.")
        if runs and seconds:
            left = f"; the pending ones need about {duration(pending * seconds / runs)} on one core" if pending else ""
            print(f"Rate: {runs / seconds:,.2f} runs/s on each worker{left}.")
        if pending or failed:
            print(f"To go on: {results.attributes['command']}")
    reasons = _reasons(results, status == Status.FAILED)
    for reason, count in reasons.most_common(_REASONS_SHOWN):
        print(f"{count:>8,} failed: {reason}")
    if len(reasons) > _REASONS_SHOWN:
        print(f"The dataset's `failure` has {counted(len(reasons) - _REASONS_SHOWN, 'more reason')}.")
    return DONE
