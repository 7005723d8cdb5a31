"""Which methods and conditions a figure shows, and how each is drawn. What the user wrote always has a place."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from drapsweep.pipeline.analysis.arrangement import Label, grouped
from drapsweep.pipeline.analysis.baseline import Baseline
from drapsweep.pipeline.analysis.names import algorithm_of, method_name
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report.figures.style import line_styles, spread
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.study import keys
from drapsweep.solver.arrays import Array

MOST_LINES = 12  # unless there are more algorithms


@dataclass(frozen=True)
class Line:
    members: Array  # the sample's methods along it
    name: str
    style: dict[str, Any]
    algorithm: str

    def styled(self, **changes: Any) -> dict[str, Any]:
        """Matplotlib's keywords for it."""
        return self.style | {"label": self.name} | changes


def _kept(algorithms: list[str], standing: list[float], own: list[str], most: int) -> list[int]:
    """Each algorithm's leading line; then the other lines of the user's; then the rest, the leading ones first."""
    seen: Counter[str] = Counter()
    priority = {}
    for index in np.argsort(standing, kind="stable").tolist():
        name = algorithms[index]
        priority[index] = (seen[name] > 0, name not in own, seen[name])
        seen[name] += 1
    return sorted(sorted(priority, key=priority.__getitem__)[: max(most, len(seen))])


def lines_of(sample: Sample, along: Sequence[str] = (), most: int = MOST_LINES) -> list[Line]:
    """A line for the methods that differ only `along` some axes."""
    sweep = sample.runs.sweep
    ranks = descriptive.mean(np.where(sample.tried > 0, sample.comparison.ranks, np.nan))
    groups = [(label, members) for label, members in grouped(sample.methods, along) if sample.tried[members].any()]
    algorithms = [algorithm_of(sweep, label) for label, _ in groups]
    standing = [np.fmin.reduce(ranks[members]) for _, members in groups]
    kept = _kept(algorithms, standing, sweep.own_choices("algorithm"), most)
    styles = line_styles([algorithms[index] for index in kept], list(sweep.choices["algorithm"]))
    lines = []
    for index, style in zip(kept, styles, strict=True):
        label, members = groups[index]
        name = method_name(sweep, label)
        if not sample.done[members].any():
            name += ": all failed"
        lines.append(Line(members, name, style, algorithms[index]))
    return lines


def shown_panels(runs: Runs, labels: Sequence[Label], most: int) -> list[int]:
    """Some of the labels, evenly spread, and one more for each choice of the user's that those lack."""
    shown = spread(range(len(labels)), most)
    for group in keys.GROUPS:
        for name in runs.sweep.own_choices(group):
            having = [index for index, label in enumerate(labels) if label.get(group) == name]
            if not set(having) & set(shown):
                shown += having[:1]
    return sorted(shown)


def shown_conditions(sample: Sample, most: int) -> tuple[list[int], list[str]]:
    """Some of the conditions that have runs, and their titles, with the keys that follow them."""
    runs = sample.runs
    tried = np.flatnonzero(sample.tried.any(axis=0)).tolist()
    conditions = [tried[index] for index in shown_panels(runs, [runs.conditions[each] for each in tried], most)]
    baseline = Baseline.of(runs.sweep)
    return conditions, [baseline.name(runs.condition_label(index)) for index in conditions]


def left_out(*, lines: int = 0, of_methods: int = 0, panels: int = 0, of_panels: int = 0) -> str:
    """A caption's sentence on what a figure had no room for."""
    parts = []
    if MOST_LINES <= lines < of_methods:
        parts.append(f"{lines} of {of_methods:,} methods, the leading ones of each algorithm")
    if panels < of_panels:
        parts.append(f"{panels} of {of_panels:,} panels")
    if not parts:
        return ""
    return f" It shows {', and '.join(parts)}."


def left_out_of(sample: Sample, lines: Sequence[Line], conditions: Sequence[int]) -> str:
    """The same, for a figure with a line for each method and a panel for each condition."""
    return left_out(
        lines=len(lines), of_methods=len(sample.methods), panels=len(conditions), of_panels=len(sample.runs.conditions)
    )
