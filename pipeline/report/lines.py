"""Which methods a figure shows, and how each is drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from drapsweep.pipeline.report.style import line_styles, spread
from drapsweep.pipeline.summary import statistics
from drapsweep.pipeline.summary.arrangement import grouped
from drapsweep.pipeline.summary.names import algorithm_of, label_name, method_name
from drapsweep.pipeline.summary.sample import Sample
from drapsweep.solver.arrays import Array

_MOST_LINES = 8


@dataclass(frozen=True)
class Line:
    members: Array  # the sample's methods along it
    name: str
    style: dict[str, Any]

    def styled(self, **changes: Any) -> dict[str, Any]:
        """Matplotlib's keywords for it."""
        return self.style | {"label": self.name} | changes


def lines_of(sample: Sample, along: Sequence[str] = ()) -> list[Line]:
    """A line for the methods that differ only `along` some axes; of many lines, the best."""
    sweep = sample.runs.sweep
    behind = statistics.mean(sample.factors_from_the_best(statistics.mean(sample.values)))
    groups = [(label, members) for label, members in grouped(sample.methods, along) if sample.done[members].any()]
    ranking = np.argsort([np.fmin.reduce(behind[members]) for _, members in groups], kind="stable")
    kept = [groups[index] for index in sorted(ranking[:_MOST_LINES])]
    styles = line_styles([algorithm_of(sweep, label) for label, _ in kept], list(sweep.choices["algorithm"]))
    return [
        Line(members, method_name(sweep, label), style) for (label, members), style in zip(kept, styles, strict=True)
    ]


def shown_conditions(sample: Sample, most: int) -> tuple[list[int], list[str]]:
    """Some of the conditions that have results, and their titles, with the keys that follow them."""
    conditions = spread(np.flatnonzero(sample.done.any(axis=(0, 2))).tolist(), most)
    return conditions, [label_name(sample.runs.condition_label(index)) for index in conditions]


def left_out(lines: Sequence[Line], methods: int, panels: int, conditions: int) -> str:
    """A caption's sentence on what a figure had no room for."""
    parts = []
    if len(lines) == _MOST_LINES < methods:
        parts.append(f"the best {len(lines)} of {methods:,} methods")
    if panels < conditions:
        parts.append(f"{panels} of {conditions:,} panels")
    if not parts:
        return ""
    return f" It shows {' and '.join(parts)}."
