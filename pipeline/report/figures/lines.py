"""The choice of the methods and conditions that a figure has room for, and of each method's line style.

A method is an algorithm with its parameters, and a condition is the optics and the noise. A label is a dictionary of
swept keys and their values. Whatever the user wrote, such as an algorithm or a noise model, is always shown.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from drapsweep.pipeline.analysis.arrangement import Label, group_labels
from drapsweep.pipeline.analysis.baseline import Baseline
from drapsweep.pipeline.analysis.display_names import algorithm_name, method_name
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report.figures.style import line_styles, pick_evenly
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.study import keys
from drapsweep.solver.arrays import Array

MAX_LINES = 12  # a figure has more lines only if the study has more algorithms than this


@dataclass(frozen=True)
class MethodLine:
    """One line of a figure: a method, or the methods that differ only in the key along the x axis."""

    members: Array  # the indices of those methods in the sample
    name: str
    style: dict[str, Any]
    algorithm: str

    def plot_keywords(self, **changes: Any) -> dict[str, Any]:
        """Return Matplotlib's keywords for drawing the line, with the given changes."""
        return self.style | {"label": self.name} | changes


def _select_lines(algorithms: list[str], ranks: list[float], user_algorithms: list[str], max_lines: int) -> list[int]:
    """Return the indices of the lines to keep, given each line's algorithm and rank (lower is better).

    Each algorithm's leading line is always kept. The room that is left goes to the other lines of the user's own
    algorithms, and then to the rest, with each algorithm's better lines first.
    """
    seen: Counter[str] = Counter()
    priority = {}
    for index in np.argsort(ranks, kind="stable").tolist():
        name = algorithms[index]
        priority[index] = (seen[name] > 0, name not in user_algorithms, seen[name])
        seen[name] += 1
    return sorted(sorted(priority, key=priority.__getitem__)[: max(max_lines, len(seen))])


def choose_lines(sample: Sample, along: Sequence[str] = (), max_lines: int = MAX_LINES) -> list[MethodLine]:
    """Return the lines to draw. Methods that differ only in the keys `along` share one line."""
    sweep = sample.runs.sweep
    ranks = descriptive.mean(np.where(sample.trial_counts > 0, sample.comparison.ranks, np.nan))
    groups = [
        (label, members) for label, members in group_labels(sample.methods, along) if sample.trial_counts[members].any()
    ]
    algorithms = [algorithm_name(sweep, label) for label, _ in groups]
    best_ranks = [np.fmin.reduce(ranks[members]) for _, members in groups]
    kept = _select_lines(algorithms, best_ranks, sweep.user_choices("algorithm"), max_lines)
    styles = line_styles([algorithms[index] for index in kept], list(sweep.choices["algorithm"]))
    lines = []
    for index, style in zip(kept, styles, strict=True):
        label, members = groups[index]
        name = method_name(sweep, label)
        if not sample.done[members].any():
            name += ": all failed"
        lines.append(MethodLine(members, name, style, algorithms[index]))
    return lines


def choose_panels(runs: Runs, labels: Sequence[Label], max_panels: int) -> list[int]:
    """Return the indices of the labels that get a panel.

    The panels are evenly spread over the labels. One more is added for each of the user's own components, such as a
    noise model, that would otherwise not be shown.
    """
    shown = pick_evenly(range(len(labels)), max_panels)
    for group in keys.GROUPS:
        for name in runs.sweep.user_choices(group):
            with_choice = [index for index, label in enumerate(labels) if label.get(group) == name]
            if not set(with_choice) & set(shown):
                shown += with_choice[:1]
    return sorted(shown)


def choose_conditions(sample: Sample, max_conditions: int) -> tuple[list[int], list[str]]:
    """Return the indices and the titles of the conditions that get a panel, among those that have runs.

    A title also gives the method's keys that are zipped with the condition.
    """
    runs = sample.runs
    tried = np.flatnonzero(sample.trial_counts.any(axis=0)).tolist()
    conditions = [
        tried[index] for index in choose_panels(runs, [runs.conditions[each] for each in tried], max_conditions)
    ]
    baseline = Baseline.from_sweep(runs.sweep)
    return conditions, [baseline.format_label(runs.condition_label(index)) for index in conditions]


def omission_note(*, lines: int = 0, total_methods: int = 0, panels: int = 0, total_panels: int = 0) -> str:
    """Return a caption's sentence on what the figure had no room for, with a space in front, or "" if all fits."""
    parts = []
    if MAX_LINES <= lines < total_methods:
        parts.append(f"{lines} of the {total_methods:,} methods (the leading ones of each algorithm)")
    if panels < total_panels:
        parts.append(f"{panels} of the {total_panels:,} panels")
    if not parts:
        return ""
    return f" The figure shows only {' and '.join(parts)}."


def sample_omission_note(sample: Sample, lines: Sequence[MethodLine], conditions: Sequence[int]) -> str:
    """Return the `omission_note` of a figure with a line for each method and a panel for each condition."""
    return omission_note(
        lines=len(lines),
        total_methods=len(sample.methods),
        panels=len(conditions),
        total_panels=len(sample.runs.conditions),
    )


STAGES_CAPTION = " A short vertical bar on a curve shows where a new stage begins, in the median run."


def mark_stages(panel: Axes, line: MethodLine, positions: Sequence[float], heights: ArrayLike) -> None:
    """Draw a short vertical bar on a method's curve wherever a stage begins."""
    if positions:
        panel.plot(positions, heights, "|", color=line.style["color"], markersize=10, markeredgewidth=1.4)
