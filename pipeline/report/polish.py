"""The figure of what the polish does to each score."""

import itertools

import numpy as np

from drapsweep.pipeline.report.lines import left_out, lines_of, shown_conditions
from drapsweep.pipeline.report.style import Plate, finish, logarithmic, method_rows
from drapsweep.pipeline.summary import scores
from drapsweep.pipeline.summary.sample import Sample

_MOST_ROWS = 3
_SCORES = {"phase_error": "median phase error", "wavefront_error": "median wavefront error (rad)"}


def polish(sample: Sample) -> Plate | None:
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
            panel.plot(ends[0], place, "o", color=colour, markerfacecolor="white", markersize=7)
            panel.plot(ends[1], place, "o", color=colour, markersize=5)
    for panel, title in zip(axes[-len(_SCORES) :], _SCORES.values(), strict=True):
        logarithmic(panel.xaxis)
        panel.set_xlabel(title)
    finish(figure, "", "")
    cause = "the polish and the refinement" if any(sample.runs.sweep.values("refine")) else "the polish"
    caption = f"Each score before {cause} (open) and after (filled). To the left is better."
    caption += left_out(lines, len(sample.methods), len(conditions), len(sample.runs.conditions))
    return Plate("polish", figure, caption)
