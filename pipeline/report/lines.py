"""Which methods a figure shows, and how each is drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from drapsweep.pipeline.report.style import line_styles, spread
from drapsweep.pipeline.summary import best, statistics
from drapsweep.pipeline.summary.names import label_name
from drapsweep.pipeline.summary.runs import Label, Sample
from drapsweep.solver.arrays import Array

_MOST_LINES = 8


@dataclass(frozen=True)
class Line:
    members: Array  # the sample's methods along it
    name: str
    style: dict[str, Any]


def lines_of(sample: Sample, along: str = "") -> list[Line]:
    """A line for the methods that differ only `along` an axis; of many lines, those with the lowest errors."""
    means, sweep = statistics.mean(sample.values), sample.runs.sweep
    relative = statistics.mean(statistics.ratio(means, np.fmin.reduce(means, axis=0) + 1e-300))
    groups = [group for group in best.grouped(sample.methods, [along]) if sample.done[group[1]].any()]
    kept = sorted(np.argsort([np.fmin.reduce(relative[members]) for _, members in groups], kind="stable")[:_MOST_LINES])
    labels: list[Label] = [{"algorithm": sweep.fixed.get("algorithm")} | groups[index][0] for index in kept]
    styles = line_styles([label["algorithm"] for label in labels], list(sweep.choices["algorithm"]))
    return [
        Line(groups[index][1], label_name(label), style)
        for index, label, style in zip(kept, labels, styles, strict=True)
    ]


def shown_conditions(sample: Sample, most: int) -> tuple[list[int], list[str]]:
    """Some of the conditions that have results, and their titles."""
    conditions = spread(np.flatnonzero(sample.done.any(axis=(0, 2))).tolist(), most)
    return conditions, [label_name(sample.runs.conditions[index]) for index in conditions]


def left_out(lines: Sequence[Line], methods: int, panels: int, conditions: int) -> str:
    """A caption's sentence on what a figure had no room for."""
    parts = [f"the best {len(lines)} of {methods:,} methods"] if len(lines) == _MOST_LINES < methods else []
    if panels < conditions:
        parts.append(f"{panels} of {conditions:,} panels")
    return f" It shows {' and '.join(parts)}." if parts else ""
