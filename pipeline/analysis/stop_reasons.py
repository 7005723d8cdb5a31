"""The table column and the notes that say why each cell of a study with a stopping rule has stopped.

A *cell* is one method under one condition.
"""

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.display_names import metric_name
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.messages import format_count
from drapsweep.pipeline.stats.comparison import BEST, TRADE_OFF
from drapsweep.pipeline.study.settings import StoppingOptions, StopReason
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Array

_TEXTS = np.array([reason.text for reason in StopReason], object)  # indexed by the reason's number
_LED, _TRAILED, _TRADED_OFF = "led then", "trailed then", "traded off then"


def summary_columns(sample: Sample, verdicts: Array) -> dict[str, Array]:
    """Return the summary's column `stopped`, with each cell's reason, or no column if no stopping rule was used.

    A reason dates from when the cell stopped. If the cell's verdict no longer agrees with it, the column has the
    reason's past form, so that a row never holds two verdicts.
    """
    if not sample.runs.has_stopping_rule:
        return {}
    reasons = sample.runs.stop_reasons
    reasons = reasons[sample.method_index, np.arange(reasons.shape[1])]
    texts = _TEXTS[reasons]
    texts[(reasons == StopReason.BEST) & (verdicts != BEST)] = _LED
    texts[(reasons == StopReason.BEATEN) & (verdicts != "")] = _TRAILED
    texts[(reasons == StopReason.TRADE_OFF) & (verdicts != TRADE_OFF)] = _TRADED_OFF
    return {"stopped": texts}


def _meanings(rule: StoppingOptions) -> dict[StopReason, str]:
    """Return an explanation of each reason whose name does not explain itself."""
    meanings = {
        StopReason.BEATEN: "the method was dropped as a clear loser",
        StopReason.WITHIN_MARGIN: f"the remaining methods are typically within {100 * rule.margin:g}% of each other",
        StopReason.CAP: "the trials ran out before the rule was met",
        StopReason.OPEN: "the cell is not finished",
    }
    if rule.mcse is not None:
        meanings[StopReason.PRECISE] = f"the MCSE is under {100 * rule.mcse:g}% of the mean"
    return meanings


def describe_savings(runs: Runs) -> str:
    """Return a sentence that says how many runs the stopping rule saved."""
    skipped = int(np.count_nonzero(runs.status[runs.present] == Status.SKIPPED))
    return f"A stopping rule skipped {format_count(skipped, 'more run')}."


def legend(frame: pd.DataFrame, sample: Sample) -> str:
    """Return a table's note on the reasons in its column `stopped`, or "" if no stopping rule was used."""
    rule = sample.runs.provenance.stop
    if "stopped" not in frame or rule is None:
        return ""
    given = set(frame["stopped"])
    text = f"The stopping rule was applied to the {metric_name(str(rule.metric))}."
    meanings = [
        f"“{each.text}” means that {meaning}" for each, meaning in _meanings(rule).items() if each.text in given
    ]
    if meanings:
        text += f" In the column “stopped”, {'; '.join(meanings)}."
    if outdated := [f"“{each}”" for each in (_LED, _TRAILED, _TRADED_OFF) if each in given]:
        text += (
            f" A row with {' or '.join(outdated)} stopped on the rivals and the metric that the rule had at that time. "
            "Its verdict differs, because the verdict is on this table's rivals and metric."
        )
    return (
        f"{text} The verdicts and intervals are valid whenever the study stops. "
        "An MCSE is the usual s/√n, and is not adjusted for stopping."
    )
