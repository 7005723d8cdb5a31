"""The lines of a figure: the methods that each stands for, and its name and style.

A method is an algorithm with its parameters, and a condition is the optics and the noise. A legend can tell only so
many lines apart, so the others are drawn pale. Each algorithm's leading line, and each line that leads in some
condition, always has its own name and style.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from drapsweep.pipeline.analysis.arrangement import group_labels
from drapsweep.pipeline.analysis.display_names import algorithm_name, method_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report.figures.style import line_styles
from drapsweep.pipeline.stats import descriptive
from drapsweep.solver.arrays import Array, Mask

_MAX_NAMED_LINES = 12  # a figure names more lines only if they are the leading ones
_MAX_LINES = 80  # the most lines that are drawn, counting the pale ones
_PALE_STYLE: dict[str, Any] = {"color": "#c4c4c4", "linestyle": "-", "marker": ".", "linewidth": 0.8, "zorder": 1}
PALE_NOTE = " The pale lines are the other methods."
SEE_THE_OTHERS = "To see the others, give the report values of the swept keys."
ANSWER_STYLE: dict[str, Any] = {
    "marker": "*",
    "markersize": 11,
    "markerfacecolor": "#F0E442",
    "markeredgecolor": "black",
    "markeredgewidth": 0.6,
    "linestyle": "",
    "zorder": 4,
    "label": "method to use",
}


@dataclass(frozen=True)
class MethodLine:
    """One line of a figure: a method, or the methods that differ only in the key along the x axis."""

    members: Array  # the indices of those methods in the sample
    name: str
    colour: Any  # that of its algorithm, even if the line is pale
    style: dict[str, Any]
    is_named: bool

    def plot_keywords(self, **changes: Any) -> dict[str, Any]:
        """Return Matplotlib's keywords for drawing the line, with the given changes."""
        return self.style | {"label": self.name if self.is_named else None} | changes


def _order_lines(algorithms: list[str], ranks: list[float], leads: list[bool], own: list[str]) -> tuple[list[int], int]:
    """Return the lines' indices from the most important to the least, and the number that must be named.

    `ranks` are lower for better lines, and `leads` marks those that lead in some condition. After the leading lines
    come the others of the user's `own` algorithms, and then the rest, with each algorithm's better lines first.
    """
    seen: Counter[str] = Counter()
    priority = {}
    for index in np.argsort(ranks, kind="stable").tolist():
        name = algorithms[index]
        priority[index] = (seen[name] > 0, not leads[index], name not in own, seen[name])
        seen[name] += 1
    needed = sum(not (is_later and trails) for is_later, trails, *_ in priority.values())
    return sorted(priority, key=priority.__getitem__), max(len(seen), min(needed, len(seen) + _MAX_NAMED_LINES))


def choose_lines(sample: Sample, along: Sequence[str] = (), leaders: Mask | None = None) -> list[MethodLine]:
    """Return the lines to draw. Methods that differ only in the keys `along` share one line.

    `leaders` marks the cells whose lines must be named. By default they are those that lead in the sample itself.
    """
    sweep = sample.runs.sweep
    ranks = np.where(sample.trial_counts > 0, sample.comparison.ranks, np.nan)
    leaders = ranks == 0 if leaders is None else leaders
    mean_ranks = descriptive.mean(ranks)
    groups = [
        (label, members) for label, members in group_labels(sample.methods, along) if sample.trial_counts[members].any()
    ]
    algorithms = [algorithm_name(sweep, label) for label, _ in groups]
    order, needed = _order_lines(
        algorithms,
        [np.fmin.reduce(mean_ranks[members]) for _, members in groups],
        [bool(leaders[members].any()) for _, members in groups],
        sweep.user_choices("algorithm"),
    )
    named = sorted(order[: max(needed, _MAX_NAMED_LINES)])
    known = list(map(str, sweep.values("algorithm")))
    styles = dict(zip(named, line_styles([algorithms[index] for index in named], known), strict=True))
    lines = []
    for index in sorted(order[: max(needed, _MAX_LINES)]):
        label, members = groups[index]
        name = method_name(sweep, label)
        if not sample.done[members].any():
            name += ": all failed"
        (own_style,) = line_styles([algorithms[index]], known)
        lines.append(MethodLine(members, name, own_style["color"], styles.get(index, _PALE_STYLE), index in styles))
    return lines


def omission_note(sample: Sample, lines: Sequence[MethodLine]) -> str:
    """Return a caption's sentence on the methods that have no line, with a space in front, or "" if all have one."""
    drawn = sum(int(sample.trial_counts[line.members].any(axis=1).sum()) for line in lines)
    total = int(sample.trial_counts.any(axis=1).sum())
    if drawn == total:
        return ""
    return f" There is room for only the leading {drawn:,} of the {total:,} methods. {SEE_THE_OTHERS}"


def lines_note(sample: Sample, lines: Sequence[MethodLine]) -> str:
    """Return a caption's sentences on the pale lines and on the methods that have no line, with a space in front."""
    pale_note = "" if all(line.is_named for line in lines) else PALE_NOTE
    return pale_note + omission_note(sample, lines)
