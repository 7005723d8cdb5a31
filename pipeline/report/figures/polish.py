"""The figure of each score before and after the polish, which is the closing steps of alternating projection."""

import itertools
from typing import Any

import numpy as np

from drapsweep.pipeline.analysis import score_checks
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report.figures.lines import choose_conditions, choose_lines, sample_omission_note
from drapsweep.pipeline.report.figures.style import (
    NamedFigure,
    add_labels_and_legend,
    create_method_panels,
    set_log_scale,
)

_MAX_ROWS = 3  # the most conditions that are shown, each as a row of panels
_AFTER_STYLE: dict[str, Any] = {"linestyle": "", "marker": "o", "markersize": 5}
_BEFORE_STYLE: dict[str, Any] = _AFTER_STYLE | {"markerfacecolor": "white", "markersize": 7}
_SCORES = {"phase_error": "median phase error", "wavefront_error": "median wavefront error (rad)"}


def plot_polish(sample: Sample) -> NamedFigure | None:
    """Draw the median scores before and after the polish and any refinement.

    Return None if no median wavefront error has changed.
    """
    medians = score_checks.summary_columns(sample)
    if np.array_equal(medians["wavefront_error"], medians["unpolished_wavefront_error"], equal_nan=True):
        return None
    lines = choose_lines(sample)
    conditions, titles = choose_conditions(sample, _MAX_ROWS)
    names = [line.name for line in lines]
    figure, axes = create_method_panels([title for title in titles for _ in _SCORES], names, columns=2, sharex="col")
    for panel, (condition, score) in zip(axes, itertools.product(conditions, _SCORES), strict=True):
        for row, line in enumerate(lines):
            ends = [medians[name][line.members[0], condition] for name in (f"unpolished_{score}", score)]
            colour = line.style["color"]
            panel.plot(ends, [row, row], color=colour)
            panel.plot(ends[0], row, color=colour, **_BEFORE_STYLE)
            panel.plot(ends[1], row, color=colour, **_AFTER_STYLE)
    for panel, title in zip(axes[-len(_SCORES) :], _SCORES.values(), strict=True):
        set_log_scale(panel.xaxis)
        panel.set_xlabel(title)
    cause = "the polish and the refinement" if any(sample.runs.sweep.values("refine")) else "the polish"
    axes[0].plot([], [], color="grey", label=f"before {cause}", **_BEFORE_STYLE)
    axes[0].plot([], [], color="grey", label="after", **_AFTER_STYLE)
    add_labels_and_legend(figure, "", "")
    caption = f"Each score before and after {cause}. Further to the left is better."
    caption += sample_omission_note(sample, lines, conditions)
    return NamedFigure("polish", figure, caption)
