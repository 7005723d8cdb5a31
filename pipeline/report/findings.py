"""What a study found, in a few sentences computed from its data."""

from collections import Counter

import numpy as np
import pandas as pd

from drapsweep.pipeline.messages import counted, listed
from drapsweep.pipeline.schema.keys import dimension
from drapsweep.pipeline.schema.variables import Status
from drapsweep.pipeline.store.attributes import Provenance
from drapsweep.pipeline.summary import best, pairs, statistics
from drapsweep.pipeline.summary.digits import plain, plus_minus
from drapsweep.pipeline.summary.names import label_name, method_name, metric_name
from drapsweep.pipeline.summary.sample import Sample
from drapsweep.pipeline.summary.tables import row_label, rows_of

_CONDITIONS_TOLD = 5
_RATES_AGREE = 0.01


def _name(sample: Sample, method: int, condition: int) -> str:
    runs = sample.runs
    return method_name(runs.sweep, runs.method_label(sample.source[method, condition], condition))


def _coverage(sample: Sample) -> str:
    pending, done, failed, _ = np.bincount(sample.runs.status.ravel(), minlength=len(Status)).tolist()
    text = f"{counted(done, 'run')} finished, and none failed."
    if failed:
        text = f"{counted(done, 'run')} finished, and {failed:,} failed."
        text += " Failed runs are in no mean, and count against the success rate."
    if blank := done - int(sample.done.sum()):
        text += f" {blank:,} of the finished ones lack this metric and are left out; fill=true computes it."
    if pending and Provenance.of(sample.runs.dataset.attrs).race_is_finished:
        text += f" The race did not need the other {pending:,}, so the methods have unequal numbers of trials."
    elif pending:
        text += f" {counted(pending, 'run')} {'is' if pending == 1 else 'are'} not done, so these figures may change."
    if excluded := sample.runs.sweep.excluded:
        text += f" The study excludes {listed([f'({each})' for each in excluded])}."
    return text


def _leader_under(sample: Sample, condition: int) -> str:
    losses = sample.losses[:, [condition]]
    failed = sample.failed[:, [condition]]
    (leader,) = pairs.leaders(losses, failed)
    verdicts = pairs.verdicts(losses, failed)[:, 0]
    values = sample.values[leader, condition]
    score = plus_minus(float(statistics.mean(values)), float(statistics.standard_error(values)))
    contested = sample.done[:, condition].any(axis=1).sum() > 1
    verb = "leads with" if contested else "has"
    text = f"{_name(sample, leader, condition)} {verb} a mean {metric_name(sample.metric)} of {score}"
    if where := label_name(sample.runs.conditions[condition]):
        text = f"With {where}, {text}"
    tied = [_name(sample, each, condition) for each in np.flatnonzero(verdicts == "tied").tolist() if each != leader]
    if verdicts[leader] == "best":
        return f"{text}, and beats every other method."
    if tied:
        return f"{text}, but these trials cannot tell it from {listed(tied)}."
    if contested:
        return f"{text}, but one trial cannot tell methods apart."
    return f"{text}."


def _leaders(sample: Sample) -> list[str]:
    conditions = np.flatnonzero(sample.done.any(axis=(0, 2))).tolist()
    if len(conditions) <= _CONDITIONS_TOLD:
        return [_leader_under(sample, condition) for condition in conditions]
    bests = sample.sign * np.fmin.reduce(statistics.mean(sample.losses))[conditions]
    text = (
        f"Over the {len(conditions):,} conditions, the {sample.best_word} mean {metric_name(sample.metric)} runs from "
        f"{plain(bests.min())} to {plain(bests.max())}."
    )
    winners, _ = np.nonzero(pairs.verdicts(sample.losses, sample.failed) == "best")
    if wins := Counter(label_name(sample.methods[method]) for method in winners):
        each = listed([f"{name} in {count:,}" for name, count in wins.most_common()])
        text += f" One method beats all others in {wins.total():,} of them: {each}."
    elif len(sample.methods) > 1:
        text += " In none of them does one method beat all others."
    return [text]


def _by_method(frame: pd.DataFrame, sample: Sample, column: str, free: list[str]) -> dict[str, list[float]]:
    """A column's values for each method, whatever it has on the `free` axes."""
    sweep = sample.runs.sweep
    axes = [key for key in sweep.method_axes if key not in free]
    found: dict[str, list[float]] = {}
    for row in rows_of(frame.dropna(subset=column)):
        found.setdefault(method_name(sweep, row_label(row, axes)), []).append(row[column])
    return found


def _span(values: list[float]) -> str:
    if len(set(values)) == 1:
        return f"{values[0]:g}"
    return f"{min(values):g} to {max(values):g}"


def _best_values(sample: Sample, key: str) -> list[str]:
    runs = sample.runs
    table = best.best_table(sample, key, runs.parameters)
    found = _by_method(table, sample, dimension(key), runs.moving_with([*runs.parameters, *runs.sweep.condition_axes]))
    if not found:
        return []
    spans = listed([f"{_span(values)} for {name}" for name, values in found.items()])
    if any(len(set(values)) > 1 for values in found.values()):
        spans += ", depending on the condition"
    return [f"The {key} with the {sample.best_word} mean is {spans}."]


def _theory(frame: pd.DataFrame, sample: Sample) -> list[str]:
    sentences = []
    if "bound_ratio" in frame and frame["bound_ratio"].notna().any():
        ratios = _by_method(frame, sample, "bound_ratio", sample.runs.moving_with(sample.runs.sweep.condition_axes))
        medians = {name: float(np.median(values)) for name, values in ratios.items()}
        name = min(medians, key=medians.__getitem__)
        text = (
            f"The nearest to the Cramér–Rao bound is {name}, whose RMS error is {plain(medians[name])} times the bound"
        )
        if len(ratios[name]) > 1:
            text += " in the median condition"
        sentences.append(f"{text}.")
    if "flagged" in frame and (flagged := int(frame["flagged"].sum())):
        sentences.append(
            f"The goodness of fit flags {counted(flagged, 'refined run')} as a local minimum or a wrong model."
        )
    if "observed_rate" in frame:
        gaps = (frame["observed_rate"] - frame["predicted_rate"]).abs().dropna()
        if len(gaps):
            sentences.append(
                f"The observed rate is within {_RATES_AGREE} of the one that σ₂ predicts in "
                f"{(gaps <= _RATES_AGREE).sum():,} of {counted(len(gaps), 'row')}."
            )
    return sentences


def findings(frame: pd.DataFrame, sample: Sample) -> list[str]:
    if not sample.done.any():
        return [_coverage(sample)]
    parameters = sample.runs.parameters
    sentences = [sentence for key in parameters for sentence in _best_values(sample, key)]
    held = best.rivals_at_their_best(sample)
    if held:
        sentences.append(
            f"Below, each method has the {listed(parameters)} that did best on the even trials, and is scored on the "
            "odd ones."
        )
    return [*sentences, *_leaders(held or sample), *_theory(frame, sample), _coverage(sample)]
