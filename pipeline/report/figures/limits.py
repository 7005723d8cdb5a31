"""The figure of what `drapsweep find` has seen: the success rate along its key, with the limit."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from drapsweep.pipeline.analysis.display_names import key_name, label_name
from drapsweep.pipeline.analysis.limits import CellCounts, Limits, LimitValues, Requirement
from drapsweep.pipeline.report.figures.panels import WIDE_PANEL, Panel, plot_panels
from drapsweep.pipeline.report.figures.scales import axis_title
from drapsweep.pipeline.report.figures.style import DOTTED_GUIDE_STYLE, NamedFigure, set_log_scale
from drapsweep.pipeline.stats.descriptive import wilson_interval
from drapsweep.pipeline.stats.limits import Outcome

_RATE_COLOUR = "#0072B2"
_LIMIT_COLOUR = "#D55E00"
_CLOSE_MARGIN = 1.5  # the close view reaches this many widths of the confidence interval beyond its ends
_CLOSE_GROUPS = 8  # in that view, runs are pooled in this many groups, since most values have too few for a rate


def _draw_rates(panel: Axes, requirement: Requirement, cell: CellCounts, limit: LimitValues, *, is_close: bool) -> None:
    values = np.array(requirement.values, float)[cell.places]
    successes, trials = np.array(cell.successes), np.array(cell.trials)
    if is_close:
        low, high = np.interp([limit.low, limit.high], requirement.values, requirement.positions)
        margin = _CLOSE_MARGIN * max(high - low, float(np.diff(requirement.positions).max()))
        positions = requirement.positions[cell.places]
        groups = np.digitize(positions, np.linspace(low - margin, high + margin, _CLOSE_GROUPS + 1))
        in_view = (groups > 0) & (groups <= _CLOSE_GROUPS)
        if in_view.sum() <= _CLOSE_GROUPS + 2:  # Pooling a few values would only hide a step between them.
            groups = np.arange(len(positions))
        members = np.array([groups == each for each in np.unique(groups[in_view])])
        values, successes, trials = (
            members @ (values * trials) / (members @ trials),
            members @ successes,
            members @ trials,
        )
    lowest, highest = wilson_interval(successes, trials)
    panel.vlines(values, 100 * lowest, 100 * highest, _RATE_COLOUR, lw=0.8, alpha=0.5)
    panel.plot(values, 100 * successes / trials, "o", color=_RATE_COLOUR, markersize=3, label="runs")
    panel.axhline(100 * requirement.success, **DOTTED_GUIDE_STYLE, label="required")
    if limit.outcome is Outcome.FOUND:
        panel.axvspan(limit.low, limit.high, color=_LIMIT_COLOUR, alpha=0.15, linewidth=0)
        panel.axvline(limit.value, color=_LIMIT_COLOUR, linewidth=1, label="limit, with its 95% interval")
    if not is_close:
        panel.set_ylim(-4, 104)
        if requirement.span.log:
            set_log_scale(panel.xaxis)
    else:
        panel.locator_params(axis="x", nbins=4, integer=requirement.span.whole)
    panel.set(xlabel=axis_title(requirement.key), ylabel="success (%)")


def plot_limits(limits: Limits) -> list[NamedFigure]:
    """Draw each cell's success rate over the whole interval, and close to its limit if it has one."""
    panels = []
    for cell, limit in zip(limits.cells, limits.estimates, strict=True):
        draw = partial(_draw_rates, requirement=limits.requirement, cell=cell, limit=limit)
        name = label_name(cell.label)
        is_found = limit.outcome is Outcome.FOUND
        title = ": ".join(filter(None, [name, "" if is_found else limit.outcome]))
        panels.append(Panel(cell.label, title, partial(draw, is_close=False)))
        if is_found:
            panels.append(
                Panel(cell.label, ": ".join(filter(None, [name, "near the limit"])), partial(draw, is_close=True))
            )
    caption = (
        f"The success rate at each value of {key_name(limits.requirement.key)} that was tried, with Wilson's 95% "
        "intervals. Near the limit, neighbouring values are pooled if there are many."
    )
    return plot_panels("limit", panels, caption, WIDE_PANEL)
