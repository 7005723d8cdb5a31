"""What a study found, in a few sentences computed from its data."""

from collections import Counter

import numpy as np
import pandas as pd

from drapsweep.pipeline.messages import counted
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
    pending, done, failed = (int((sample.runs.status == each).sum()) for each in (Status.PENDING, Status.DONE, Status.FAILED))
    sentences = [f"{counted(done, 'run')} finished" + ("." if failed else ", and none failed.")]
    sentences += [f"{failed:,} failed; they are in no mean, and count against the success rate."] * bool(failed)
    sentences += [f"{failed and 'Another ' or ''}{pending:,} {'is' if pending == 1 else 'are'} not done, so these figures may change."] * bool(pending)
    return " ".join(sentences)


def _leaders(sample: Sample) -> list[str]:
    means, errors = statistics.mean(sample.values), statistics.standard_error(sample.values)
    leaders, verdicts = pairs.leaders(sample.values, sample.failed), pairs.verdicts(sample.values, sample.failed)
    conditions, metric = np.flatnonzero(sample.done.any(axis=(0, 2))).tolist(), metric_name(sample.metric)
    if len(conditions) > _CONDITIONS_TOLD:
        wins = Counter(label_name(sample.methods[method]) for method in np.nonzero(verdicts == "best")[0])
        clear = listed([f"{name} in {count:,}" for name, count in wins.most_common()])
        lowest = means[leaders, np.arange(len(leaders))][conditions]
        span = f"Over the {len(conditions):,} conditions, the lowest mean {metric} runs from {plain(lowest.min())} to {plain(lowest.max())}."
        if len(sample.methods) == 1:
            return [span]
        return [f"{span} One method is clearly the best in {wins.total():,} of them{f': {clear}' if wins else ''}."]
    sentences = []
    for condition in conditions:
        leader, where = leaders[condition], label_name(sample.runs.conditions[condition])
        rivals = np.isfinite(means[:, condition]).sum() - 1
        level = plus_minus(means[leader, condition], errors[leader, condition])
        kind = "a" if not rivals else "the lowest" if means[leader, condition] == np.nanmin(means[:, condition]) else "the lead, with a"
        text = f"{f'With {where}, ' if where else ''}{_name(sample, leader, condition)} has {kind} mean {metric}{',' if kind == 'the lowest' else ' of'} {level}"
        tied = [_name(sample, each, condition) for each in np.flatnonzero(verdicts[:, condition] == "tied") if each != leader]
        if verdicts[leader, condition] == "best":
            text += ", and beats every other method"
        elif tied:
            text += f", but these trials cannot tell it from {listed(tied)}"
        elif rivals:
            text += ", but one trial cannot tell methods apart"
        sentences.append(f"{text}.")
    return sentences


def _relaxations(sample: Sample) -> list[str]:
    table, sweep = best.relaxation_table(sample), sample.runs.sweep
    found: dict[str, list[float]] = {}
    for row in rows_of(table):
        name = row_name(row, [key for key in sweep.method_axes if key != "relaxation"]) or sweep.fixed["algorithm"]
        found.setdefault(name, []).append(row["relaxation"])
    spans = [f"{min(values):g}{f' to {max(values):g}' * (len(set(values)) > 1)} for {name}" for name, values in found.items()]
    varying = ", depending on the condition" * any(len(set(values)) > 1 for values in found.values())
    return [f"The relaxation with the lowest mean is {listed(spans)}{varying}."] * bool(spans)


def _theory(frame: pd.DataFrame, sample: Sample) -> list[str]:
    sentences = []
    if "bound_ratio" in frame and frame["bound_ratio"].notna().any():
        sweep, ratios = sample.runs.sweep, dict[str, list[float]]()
        for row in rows_of(frame.dropna(subset="bound_ratio")):
            ratios.setdefault(row_name(row, sweep.method_axes) or sweep.fixed["algorithm"], []).append(row["bound_ratio"])
        name = min(ratios, key=lambda name: float(np.median(ratios[name])))
        typical = " in the median condition" * (len(ratios[name]) > 1)
        sentences.append(f"The nearest to the Cramér–Rao bound is {name}, whose RMS error is {plain(float(np.median(ratios[name])))} times the bound{typical}.")
    if "flagged" in frame and (flagged := int(frame["flagged"].sum())):
        sentences.append(f"The goodness of fit flags {counted(flagged, 'refined run')} as a local minimum or a wrong model.")
    if "observed_rate" in frame and (gaps := (frame["observed_rate"] - frame["predicted_rate"]).abs()).notna().any():
        sentences.append(f"The observed rate is within 0.01 of the one that σ₂ predicts in {(gaps <= 0.01).sum():,} of {counted(gaps.count(), 'row')}.")
    return sentences


def findings(frame: pd.DataFrame, sample: Sample) -> list[str]:
    if not sample.done.any():
        return [_coverage(sample)]
    compared, sentences = sample, []
    if len(sample.runs.sweep.axes.get("relaxation", ())) > 1:
        sentences = _relaxations(sample)
        if best.can_hold_out(sample) and len((held := best.held_out(sample)).methods) > 1:
            compared = held
            sentences.append("Below, each method has the relaxation that was best on the even trials, and is scored on the odd ones.")
    return [*sentences, *_leaders(compared), *_theory(frame, sample), _coverage(sample)]
