"""The figure of what the polish does to each score."""

import itertools
from typing import Any

import numpy as np

from drapsweep.pipeline.analysis import scores
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report.figures.lines import left_out_of, lines_of, shown_conditions
from drapsweep.pipeline.report.figures.style import NamedFigure, finish, logarithmic, method_rows

_MOST_ROWS = 3
_AFTER: dict[str, Any] = {"linestyle": "", "marker": "o", "markersize": 5}
_BEFORE: dict[str, Any] = _AFTER | {"markerfacecolor": "white", "markersize": 7}
_SCORES = {"phase_error": "median phase error", "wavefront_error": "median wavefront error (rad)"}


def polish(sample: Sample) -> NamedFigure | None:
    """None if nothing followed the algorithm."""
    medians = scores.columns(sample)
    if np.array_equal(medians["wavefront_error"], medians["unpolished_wavefront_error"], equal_nan=True):
        return None
    lines = lines_of(sample)
    conditions, titles = shown_conditions(sample, _MOST_ROWS)
    names = [line.name for line in lines]
    figure, axes = method_rows([title for title in titles for _ in _SCORES], names, columns=2, sharex="col")
    for panel, (condition, score) in zip(axes, itertools.product(conditions, _SCORES), strict=True):
        for place, line in enumerate(lines):
            ends = [medians[name][line.members[0], condition] for name in (f"unpolished_{score}", score)]
            colour = line.style["color"]
            panel.plot(ends, [place, place], color=colour)
            panel.plot(ends[0], place, color=colour, **_BEFORE)
            panel.plot(ends[1], place, color=colour, **_AFTER)
    for panel, title in zip(axes[-len(_SCORES) :], _SCORES.values(), strict=True):
        logarithmic(panel.xaxis)
        panel.set_xlabel(title)
    cause = "the polish and the refinement" if any(sample.runs.sweep.values("refine")) else "the polish"
    axes[0].plot([], [], color="grey", label=f"before {cause}", **_BEFORE)
    axes[0].plot([], [], color="grey", label="after", **_AFTER)
    finish(figure, "", "")
    caption = f"Each score before and after {cause}. To the left is better."
    caption += left_out_of(sample, lines, conditions)
    return NamedFigure("polish", figure, caption)
