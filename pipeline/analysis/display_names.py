"""The names by which metrics, values, methods and conditions appear in tables, figures and sentences.

A *label* is a dict with a method's or a condition's value of each swept key that it depends on. While a
report is made, the user's `labels` replace the names of keys and of their values.
"""

import dataclasses
import math
from collections.abc import Mapping
from contextlib import AbstractContextManager

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.arrangement import Label, keys_of
from drapsweep.pipeline.config.parse.catalogue import shown_units, unit_of
from drapsweep.pipeline.messages import format_count, format_list
from drapsweep.pipeline.number_format import MISSING
from drapsweep.pipeline.report_options import current_style
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.units import RADIANS
from drapsweep.pipeline.study.values import Value, distinct, format_value, is_number
from drapsweep.pipeline.study.variables import BOUNDS, VARIABLES, is_phase

_TYPED_DIGITS = 12  # a value with more significant digits was not typed by the user but computed, as by geomspace
# A computed value keeps all its digits if it is this close, relatively, to its short form. Otherwise
# 0.30000000000000004 would have the same name as a typed 0.3.
_SHORT_FORM_TOLERANCE = 1e-9


def showing_units(sweep: Sweep, phase_unit: str) -> AbstractContextManager[None]:
    """Return a context in which names have the units of a sweep's keys, and phases have the `phase_unit`."""
    return dataclasses.replace(current_style(), phase_unit=phase_unit, key_units=shown_units(sweep)).applied()


def phase_unit_name() -> str:
    """Return the unit of phases as a sentence has it, as in "The biases are in radians"."""
    return "radians" if current_style().phase_unit == RADIANS else current_style().phase_unit


def metric_name(metric: str) -> str:
    if metric == "seconds":
        return "solving time"
    if metric in BOUNDS.values():
        return "Cramér–Rao bound"
    if metric == "strehl":
        return "Strehl ratio"
    return metric.replace("_", " ")


def metric_unit(metric: str) -> str:
    """Return the metric's unit, which is "relative" for a ratio to the truth's size, or "" if it has none."""
    variable = VARIABLES.get(metric)  # a user's own metric has no known unit
    if variable is None:
        return ""
    if variable.units != "1":
        return current_style().phase_unit if is_phase(metric) else variable.units
    return "relative" if variable.vanishes or metric == "bound" else ""


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def metric_title(metric: str) -> str:
    """Return the metric's name with its unit, for an axis, a heading or a caption."""
    return with_unit(metric_name(metric), metric_unit(metric))


def key_name(key: str) -> str:
    """Return the user's label for a swept key, or else the key itself."""
    return current_style().labels.get(key, key)


def source_name(source: str) -> str:
    """Return a source of variation, such as "relaxation × noise.snr_db", with the user's labels for its keys."""
    return " ".join(map(key_name, source.split(" ")))


def key_unit(key: str) -> str:
    return current_style().key_units.get(key, unit_of(key)).replace("um", "µm")


def key_title(key: str) -> str:
    """Return a swept key's name with its unit, for an axis or a heading."""
    name, unit = key_name(key), key_unit(key)
    return name if name.lower().endswith((f"({unit.lower()})", f"_{unit.lower()}")) else with_unit(name, unit)


def capitalise(text: str) -> str:
    """Return the text with its first letter in upper case. Unlike `str.capitalize`, leave the other letters alone."""
    return text[:1].upper() + text[1:]


def value_name(value: object) -> str:
    """Return a key's value as text. A computed float is shortened to six significant digits."""
    if pd.isna(value) is True:
        return MISSING
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str) and value in current_style().labels:
        return current_style().labels[value]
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
    for key in keys_of(labels):
        values = distinct([label[key] for label in labels if key in label])
        text = format_list(list(map(value_name, values)))
        if all(map(is_number, values)):
            text = format_value_range(min(values), max(values))
        parts.append(f"{key_name(key)} {text}")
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


def _unit_after_value(key: str) -> str:
    """Return the unit, with a space in front, if the user has labelled the key. Otherwise `key=value` is as typed."""
    if key_name(key) == key:
        return current_style().key_units.get(key, "")
    return f" {key_unit(key)}" if key_name(key) != key_title(key) else ""


def has_value(label: Mapping[str, Value], key: str) -> bool:
    """Return whether the label has the key, with a value that is neither None nor NaN."""
    return pd.isna(label.get(key)) is not True  # for a list, `isna` gives an array


def label_name(label: Label) -> str:
    """Return a label as text, such as "drap (relaxation=0.4)" or "noise.snr_db=10, diversity=two"."""
    known = {key: value_name(value) for key, value in label.items() if has_value(label, key)}
    algorithm = known.pop("algorithm", "")
    rest = ", ".join(f"{key_name(key)}={value}{_unit_after_value(key)}" for key, value in known.items())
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


def sentence_about(label: Label, clause: str) -> str:
    """Return a clause as a sentence that begins with its subject, as in "For drap, ...", unless the label is empty."""
    return f"For {label_name(label)}, {clause}" if label else capitalise(clause)
