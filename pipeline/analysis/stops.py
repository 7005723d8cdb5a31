"""What tables say of a study that has stopped itself."""

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.names import metric_name
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.messages import counted
from drapsweep.pipeline.study.settings import Reason, Stopping
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Array

_TEXTS = np.array([reason.text for reason in Reason], object)


def columns(sample: Sample) -> dict[str, Array]:
    """Only a stopped study has one."""
    if not sample.runs.is_stopped:
        return {}
    reasons = sample.runs.reasons
    return {"stopped": _TEXTS[reasons[sample.source, np.arange(reasons.shape[1])]]}


def _meanings(rule: Stopping) -> dict[Reason, str]:
    meanings = {
        Reason.BEATEN: "dropped as a clear loser",
        Reason.WITHIN_MARGIN: f"those left are typically within {100 * rule.margin:g}% of each other",
        Reason.CAP: "trials ran out first",
        Reason.OPEN: "not finished",
    }
    if rule.mcse is not None:
        meanings[Reason.PRECISE] = f"the MCSE is under {100 * rule.mcse:g}% of the mean"
    return meanings


def account(runs: Runs) -> str:
    """How many runs the rule has saved, and how many cells it stopped for each reason."""
    counts = np.bincount(runs.reasons[runs.present], minlength=len(Reason))
    parts = [f"{counts[reason]:,} {reason.text}" for reason in Reason if counts[reason] and reason.text]
    skipped = int(np.count_nonzero(runs.status[runs.present] == Status.SKIPPED))
    return f"A stopping rule skipped {counted(skipped, 'more run')}. Its cells: {', '.join(parts)}."


def legend(frame: pd.DataFrame, sample: Sample) -> str:
    """Nothing unless the study has stopped itself."""
    rule = sample.runs.provenance.stop
    if "stopped" not in frame or rule is None:
        return ""
    given = set(frame["stopped"])
    text = f"The study stopped on the {metric_name(str(rule.metric))}"
    if meanings := [f"{each.text}: {meaning}" for each, meaning in _meanings(rule).items() if each.text in given]:
        text += f" ({'; '.join(meanings)})"
    return f"{text}. Verdicts and intervals hold whenever it stops; an MCSE is s/√n as ever."
