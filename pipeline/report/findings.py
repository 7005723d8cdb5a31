"""What a study found, in a few sentences computed from its data."""

from collections import Counter

import numpy as np
import pandas as pd

from drapsweep.pipeline.messages import counted
from drapsweep.pipeline.store.folder import race_is_finished
from drapsweep.pipeline.summary import best, pairs, statistics
from drapsweep.pipeline.summary.digits import plain, plus_minus
from drapsweep.pipeline.summary.names import label_name, listed, metric_name
from drapsweep.pipeline.summary.runs import Sample
from drapsweep.pipeline.summary.tables import row_name, rows_of
from drapsweep.pipeline.variables import Status

_CONDITIONS_TOLD = 5


def _name(sample: Sample, method: int, condition: int) -> str:
    runs = sample.runs
    return label_name({"algorithm": runs.sweep.fixed.get("algorithm")} | runs.methods[sample.source[method, condition]])


def _coverage(sample: Sample) -> str:
    pending, done, failed, _ = np.bincount(sample.runs.status.ravel(), minlength=len(Status)).tolist()
    text = f"{counted(done, 'run')} finished, and {f'{failed:,}' if failed else 'none'} failed."
    if failed:
        text += " Failed runs are in no mean, and count against the success rate."
    if pending and race_is_finished(sample.runs.dataset.attrs):
        text += f" The race did not need the other {pending:,}, so the methods have unequal numbers of trials."
    elif pending:
        text += f" {counted(pending, 'run')} {'is' if pending == 1 else 'are'} not done, so these figures may change."
    return text


def _leader_under(sample: Sample, condition: int) -> str:
    values, failed = sample.values[:, [condition]], sample.failed[:, [condition]]
    (leader,), verdicts = pairs.leaders(values, failed), pairs.verdicts(values, failed)[:, 0]
    means, errors = statistics.mean(values[:, 0]), statistics.standard_error(values[:, 0])
    where, contested = label_name(sample.runs.conditions[condition]), np.isfinite(means).sum() > 1
    tied = [_name(sample, each, condition) for each in np.flatnonzero(verdicts == "tied").tolist() if each != leader]
    text = f"With {where}, " if where else ""
    text += f"{_name(sample, leader, condition)} {'leads with' if contested else 'has'} a mean "
    text += f"{metric_name(sample.metric)} of {plus_minus(means[leader], errors[leader])}"
    if verdicts[leader] == "best":
        return f"{text}, and beats every other method."
    if tied:
        return f"{text}, but these trials cannot tell it from {listed(tied)}."
    return f"{text}, but one trial cannot tell methods apart." if contested else f"{text}."


def _leaders(sample: Sample) -> list[str]:
    conditions = np.flatnonzero(sample.done.any(axis=(0, 2))).tolist()
    if len(conditions) <= _CONDITIONS_TOLD:
        return [_leader_under(sample, condition) for condition in conditions]
    lowest = np.fmin.reduce(statistics.mean(sample.values))[conditions]
    text = (
        f"Over the {len(conditions):,} conditions, the lowest mean {metric_name(sample.metric)} runs from "
        f"{plain(lowest.min())} to {plain(lowest.max())}."
    )
    winners = np.nonzero(pairs.verdicts(sample.values, sample.failed) == "best")[0]
    if wins := Counter(label_name(sample.methods[method]) for method in winners):
        each = listed([f"{name} in {count:,}" for name, count in wins.most_common()])
        text += f" One method beats all others in {wins.total():,} of them: {each}."
    elif len(sample.methods) > 1:
        text += " In none of them does one method beat all others."
    return [text]


def _relaxations(sample: Sample) -> list[str]:
    table, sweep = best.relaxation_table(sample), sample.runs.sweep
    found: dict[str, list[float]] = {}
    for row in rows_of(table.dropna(subset="relaxation")):
        name = row_name(row, [key for key in sweep.method_axes if key != "relaxation"]) or sweep.fixed["algorithm"]
        found.setdefault(name, []).append(row["relaxation"])
    if not found:
        return []
    spans = [
        f"{min(values):g} for {name}" if len(set(values)) == 1 else f"{min(values):g} to {max(values):g} for {name}"
        for name, values in found.items()
    ]
    varies = any(len(set(values)) > 1 for values in found.values())
    return [
        f"The relaxation with the lowest mean is {listed(spans)}{', depending on the condition' if varies else ''}."
    ]


def _theory(frame: pd.DataFrame, sample: Sample) -> list[str]:
    sentences = []
    if "bound_ratio" in frame and frame["bound_ratio"].notna().any():
        sweep, ratios = sample.runs.sweep, dict[str, list[float]]()
        for row in rows_of(frame.dropna(subset="bound_ratio")):
            ratios.setdefault(row_name(row, sweep.method_axes) or sweep.fixed["algorithm"], []).append(
                row["bound_ratio"]
            )
        name = min(ratios, key=lambda name: float(np.median(ratios[name])))
        typical = " in the median condition" if len(ratios[name]) > 1 else ""
        sentences.append(
            f"The nearest to the Cramér–Rao bound is {name}, whose RMS error is "
            f"{plain(float(np.median(ratios[name])))} times the bound{typical}."
        )
    if "flagged" in frame and (flagged := int(frame["flagged"].sum())):
        sentences.append(
            f"The goodness of fit flags {counted(flagged, 'refined run')} as a local minimum or a wrong model."
        )
    if "observed_rate" in frame and (gaps := (frame["observed_rate"] - frame["predicted_rate"]).abs()).notna().any():
        sentences.append(
            f"The observed rate is within 0.01 of the one that σ₂ predicts in {(gaps <= 0.01).sum():,} of "
            f"{counted(gaps.count(), 'row')}."
        )
    return sentences


def findings(frame: pd.DataFrame, sample: Sample) -> list[str]:
    if not sample.done.any():
        return [_coverage(sample)]
    compared, sentences = sample, []
    if len(sample.runs.sweep.axes.get("relaxation", ())) > 1:
        sentences = _relaxations(sample)
        if best.can_hold_out(sample) and len((held := best.held_out(sample)).methods) > 1:
            compared = held
            sentences.append(
                "Below, each method has the relaxation that was best on the even trials, and is scored on the odd ones."
            )
    return [*sentences, *_leaders(compared), *_theory(frame, sample), _coverage(sample)]
