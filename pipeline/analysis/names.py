"""What metrics, methods and conditions are called in tables, figures and sentences."""

import math

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.arrangement import Label
from drapsweep.pipeline.digits import MISSING
from drapsweep.pipeline.messages import counted, listed
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import Value, distinct, format_value, is_number

_TYPED_DIGITS = 12  # a value with more was computed, as by geomspace
_ALIKE = 1e-9  # it keeps them where it is this near a short one, so that two values never share a name


def metric_name(metric: str) -> str:
    if metric == "seconds":
        return "solving time (s)"
    if metric == "bound":
        return "Cramér–Rao bound"
    if metric == "strehl":
        return "Strehl ratio"
    return metric.replace("_", " ")


def capitalised(text: str) -> str:
    """Names within it keep their case."""
    return text[:1].upper() + text[1:]


def value_name(value: object) -> str:
    if pd.isna(value) is True:
        return MISSING
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and float(f"{value:.{_TYPED_DIGITS}g}") != value:
        short = f"{value:g}"
        if not math.isclose(float(short), value, rel_tol=_ALIKE):
            return short
    return format_value(value)


def value_range(low: float, high: float) -> str:
    if math.isnan(low) or low == high:
        return value_name(low)
    return f"{value_name(low)} to {value_name(high)}"


def ranges_of(labels: list[Label]) -> str:
    """Each key's values among them, such as "algorithm raar and drap; relaxation 0.3 to 0.5"."""
    parts = []
    for key in dict.fromkeys(key for label in labels for key in label):
        values = distinct([label[key] for label in labels if key in label])
        text = listed(list(map(value_name, values)))
        if all(map(is_number, values)):
            text = value_range(min(values), max(values))
        parts.append(f"{key} {text}")
    return "; ".join(parts)


def candidate_ranges(candidates: list[Label], failed: list[Label]) -> str:
    """Return the ranges that the candidates span, and name the `failed` labels that lie within those ranges."""

    def is_within(key: str, value: Value) -> bool:
        values = [label[key] for label in candidates if key in label]
        if values and all(map(is_number, [value, *values])):
            return bool(min(values) <= value <= max(values))
        return value in values

    text = ranges_of(candidates)
    if inside := [label for label in failed if all(is_within(*item) for item in label.items())]:
        text += f" (but every run failed for {counted(len(inside), 'candidate')} with {ranges_of(inside)})"
    return text


def label_name(label: Label) -> str:
    """Such as "drap (relaxation=0.4)" or "noise.snr_db=10, diversity=two"."""
    known = {key: value_name(value) for key, value in label.items() if pd.isna(value) is not True}
    algorithm = known.pop("algorithm", "")
    rest = ", ".join(f"{key}={value}" for key, value in known.items())
    if algorithm and rest:
        return f"{algorithm} ({rest})"
    return algorithm or rest


def algorithm_of(sweep: Sweep, label: Label) -> str:
    """Whether it is swept or not."""
    return str(label.get("algorithm", sweep.fixed.get("algorithm")))


def method_name(sweep: Sweep, label: Label) -> str:
    """The label's name, beginning with its algorithm."""
    if not sweep.solves:  # none has run
        return label_name(label) or "the bound"
    return label_name(label | {"algorithm": algorithm_of(sweep, label)})
