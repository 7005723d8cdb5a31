"""The figure of each score before and after the polish, which is the closing steps of alternating projection."""

from functools import partial
from typing import Any

from matplotlib.axes import Axes

from drapsweep.pipeline.analysis import score_checks
from drapsweep.pipeline.analysis.display_names import metric_title
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report.figures.lines import choose_lines, omission_note
from drapsweep.pipeline.report.figures.panels import Panel, plot_panels, tried_conditions
from drapsweep.pipeline.report.figures.style import NamedFigure, set_log_scale

_AFTER_STYLE: dict[str, Any] = {"linestyle": "", "marker": "o", "markersize": 5}
_BEFORE_STYLE: dict[str, Any] = _AFTER_STYLE | {"markerfacecolor": "white", "markersize": 7}


def plot_polish(sample: Sample) -> list[NamedFigure]:
    """Draw the median phase error and wavefront error, before and after the polish and any refinement."""
    medians = score_checks.summary_columns(sample)
    lines = choose_lines(sample)
    cause = "the polish and the refinement" if any(sample.runs.sweep.values("refine")) else "the polish"

    def draw(panel: Axes, condition: int, score: str) -> None:
        for row, line in enumerate(lines):
            ends = [medians[name][line.members[0], condition] for name in (f"unpolished_{score}", score)]
            panel.plot(ends, [row, row], color=line.colour)
            panel.plot(ends[0], row, color=line.colour, **_BEFORE_STYLE)
            panel.plot(ends[1], row, color=line.colour, **_AFTER_STYLE)
        panel.plot([], [], color="grey", label=f"before {cause}", **_BEFORE_STYLE)
        panel.plot([], [], color="grey", label="after", **_AFTER_STYLE)
        set_log_scale(panel.xaxis, is_narrow=True)
        panel.set_xlabel(f"median {metric_title(score)}")

    panels = [
        Panel(label, title, partial(draw, condition=index, score=score), [line.name for line in lines])
        for index, label, title in tried_conditions(sample)
        for score in ("phase_error", "wavefront_error")
    ]
    caption = (
        f"The median {metric_title('phase_error')} and {metric_title('wavefront_error')}, before and after {cause}. "
        "Further to the left is better."
    )
    return plot_panels("polish", panels, caption + omission_note(sample, lines))
