"""The names by which metrics, values, methods and conditions appear in tables, figures and sentences.

A *label* is a dict with a method's or a condition's value of each swept key that it depends on.
"""

import math

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.arrangement import Label
from drapsweep.pipeline.messages import format_count, format_list
from drapsweep.pipeline.number_format import MISSING
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import Value, distinct, format_value, is_number

_TYPED_DIGITS = 12  # a value with more significant digits was not typed by the user but computed, as by geomspace
# A computed value keeps all its digits if it is this close, relatively, to its short form. Otherwise
# 0.30000000000000004 would have the same name as a typed 0.3.
_SHORT_FORM_TOLERANCE = 1e-9


def metric_name(metric: str) -> str:
    if metric == "seconds":
        return "solving time (s)"
    if metric == "bound":
        return "Cramér–Rao bound"
    if metric == "strehl":
        return "Strehl ratio"
    return metric.replace("_", " ")


def capitalise(text: str) -> str:
    """Return the text with its first letter in upper case. Unlike `str.capitalize`, leave the other letters alone."""
    return text[:1].upper() + text[1:]


def value_name(value: object) -> str:
    """Return a key's value as text. A computed float is shortened to six significant digits."""
    if pd.isna(value) is True:
        return MISSING
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and float(f"{value:.{_TYPED_DIGITS}g}") != value:
        short = f"{value:g}"
        if not math.isclose(float(short), value, rel_tol=_SHORT_FORM_TOLERANCE):
            return short
    return format_value(value)


def format_value_range(low: float, high: float) -> str:
    """Return a range as text, such as "0.3 to 0.5", or a single value if the two ends are equal."""
    if math.isnan(low) or low == high:
        return value_name(low)
    return f"{value_name(low)} to {value_name(high)}"


def format_label_ranges(labels: list[Label]) -> str:
    """Return each key's values among the labels as text, such as "algorithm raar and drap; relaxation 0.3 to 0.5"."""
    parts = []
    for key in dict.fromkeys(key for label in labels for key in label):
        values = distinct([label[key] for label in labels if key in label])
        text = format_list(list(map(value_name, values)))
        if all(map(is_number, values)):
            text = format_value_range(min(values), max(values))
        parts.append(f"{key} {text}")
    return "; ".join(parts)


def format_candidate_ranges(candidates: list[Label], failed: list[Label]) -> str:
    """Return the ranges that the candidates span as text, with a note of any `failed` labels within those ranges."""

    def is_within(key: str, value: Value) -> bool:
        values = [label[key] for label in candidates if key in label]
        if values and all(map(is_number, [value, *values])):
            return bool(min(values) <= value <= max(values))
        return value in values

    text = format_label_ranges(candidates)
    if inside := [label for label in failed if all(is_within(*item) for item in label.items())]:
        text += (
            f" (but every run failed for {format_count(len(inside), 'candidate')} with {format_label_ranges(inside)})"
        )
    return text


def label_name(label: Label) -> str:
    """Return a label as text, such as "drap (relaxation=0.4)" or "noise.snr_db=10, diversity=two"."""
    known = {key: value_name(value) for key, value in label.items() if pd.isna(value) is not True}
    algorithm = known.pop("algorithm", "")
    rest = ", ".join(f"{key}={value}" for key, value in known.items())
    if algorithm and rest:
        return f"{algorithm} ({rest})"
    return algorithm or rest


def format_label(label: Label) -> str:
    """Return a label as text that identifies it: with every digit, and with its keys in alphabetical order."""
    return " ".join(f"{key}={format_value(label[key])}" for key in sorted(label))


def algorithm_name(sweep: Sweep, label: Label) -> str:
    """Return the name of the label's algorithm, or of the study's only one if the algorithm is not swept."""
    return str(label.get("algorithm", sweep.fixed.get("algorithm")))


def method_name(sweep: Sweep, label: Label) -> str:
    """Return a method's label as text that begins with its algorithm, even if the algorithm is not swept."""
    if not sweep.solves:  # with bound_only=true, no algorithm has run
        return label_name(label) or "the bound"
    return label_name(label | {"algorithm": algorithm_name(sweep, label)})
