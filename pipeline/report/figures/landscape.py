"""Figures of a study whose keys are sampled or searched over intervals.

They show the metric against each such key, and as a map over each pair of keys. A point is one set of values of those
keys. Its height is its median metric or, if `tune` raced the points, its result relative to the leading point. A `view`
holds the points of one condition, such as one noise level. Points get verdicts only if they are rivals: points that
differ in the noise, for example, are different problems unless the user raced them.
"""

import contextlib
import itertools
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.tri import Triangulation
from scipy.spatial import ConvexHull, QhullError

from drapsweep.pipeline.analysis.arrangement import Label, group_labels
from drapsweep.pipeline.analysis.display_names import algorithm_name, key_name, label_name, method_name
from drapsweep.pipeline.analysis.landscape import ConditionCandidates, Landscape
from drapsweep.pipeline.report.figures.lines import ANSWER_STYLE
from drapsweep.pipeline.report.figures.panels import WIDE_PANEL, Panel, plot_panels, wrap
from drapsweep.pipeline.report.figures.scales import axis_title
from drapsweep.pipeline.report.figures.style import NamedFigure, colour_scale, is_drawable, line_styles, set_log_scale
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.keys import dimension_name
from drapsweep.solver.arrays import Array, Mask, RealArray

_BAR_LABEL_CHARACTERS = 26
_MIN_POINTS_PER_BIN = 16  # the fewest points in each bin of a trend line
_MAX_BINS = 12
_COLOURED_SHARE = 0.9  # the colour scale spans the best 90% of the points, so that a few outliers do not stretch it
_CONTOUR_LEVELS = 17
_LEADER_STYLE: dict[str, Any] = ANSWER_STYLE | {"label": "leader"}
_REGION_STYLE: dict[str, Any] = {"color": "#D55E00", "linewidth": 1.3}


class _SurfacePanel(NamedTuple):
    """The data of one panel of the surface figure: some of one condition's points, over two keys."""

    view: ConditionCandidates
    label: Label  # the keys and values that the points have in common
    members: Array  # the points' indices in the view
    keys: tuple[str, str]

    @property
    def heights(self) -> RealArray:
        return self.view.typical_values[self.members]


def _fit_axis_to_interval(axis: Any, span: Span) -> None:
    """Extend an axis to the key's whole interval, so that the parts that were not tried show too.

    The axis is logarithmic if the interval is.
    """
    if span.log:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    axis.axes.update_datalim(
        [(span.low, span.low), (span.high, span.high)], axis.axis_name == "x", axis.axis_name == "y"
    )
    axis.axes.autoscale_view()
    if span.log:
        set_log_scale(axis)


def _group_variants(landscape: Landscape, view: ConditionCandidates) -> list[tuple[Label, Array]]:
    """Group the points that differ only in the intervals' keys, and return each group's label and indices."""
    return group_labels(view.labels, landscape.intervals)


def _unbeaten_name(landscape: Landscape) -> str:
    return "unbeaten within its algorithm" if landscape.is_by_algorithm else "may be the best"


def _with_algorithm(view: ConditionCandidates, label: Label) -> Label:
    """Return a point's label with its algorithm, which is in the view's label if each algorithm had its own race."""
    return {key: value for key, value in view.condition.items() if key == "algorithm"} | label


def _trend(x: RealArray, y: RealArray, geometric: bool) -> tuple[list[float], RealArray]:
    """Return a trend line: the median x and the mean y of bins that hold equal numbers of points.

    It uses means of y because, unlike medians, they gain precision from the even spread of the points. They are
    geometric means if `geometric` is true.
    """
    y = np.where(is_drawable(y, by_ratio=geometric), y, np.nan)
    bins = np.array_split(np.argsort(x), np.clip(len(x) // _MIN_POINTS_PER_BIN, 1, _MAX_BINS))
    middles = [float(np.median(x[each])) for each in bins]
    if geometric:
        return middles, np.exp([descriptive.mean(np.log(y[each])) for each in bins])
    return middles, np.array([descriptive.mean(y[each]) for each in bins])


def _draw_against(panel: Axes, landscape: Landscape, view: ConditionCandidates, key: str) -> None:
    """Draw one condition's points against a key, and mark the leader and the range that may be the best."""
    sweep = landscape.sample.runs.sweep
    x = view.values(key)
    y = view.typical_values
    beaten = ~view.unbeaten if landscape.points_are_rivals else np.zeros(len(x), bool)
    variants = _group_variants(landscape, view)
    styles = line_styles(
        [algorithm_name(sweep, view.condition | label) for label, _ in variants],
        list(map(str, sweep.values("algorithm"))),
    )
    for (label, members), style in zip(variants, styles, strict=True):
        name = method_name(sweep, _with_algorithm(view, label))
        line: dict[str, Any] = style | {"marker": None, "linewidth": 2}
        dots: dict[str, Any] = style | {"linestyle": "", "markersize": 3.5, "alpha": 0.7}
        if np.isnan(x[members]).all():
            if len(members) == 1 and np.isfinite(y[members[0]]):  # the method depends on none of the intervals' keys
                panel.axhline(y[members[0]], label=name, **line)
            continue
        unbeaten_members = members[~beaten[members]]
        beaten_members = members[beaten[members]]
        panel.plot(x[unbeaten_members], y[unbeaten_members], label=name, **dots)
        panel.plot(x[beaten_members], y[beaten_members], markerfacecolor="none", **dots)
        if not landscape.is_race and len(landscape.intervals) > 1:
            panel.plot(*_trend(x[members], y[members], landscape.sample.has_ratios), **line)
    tied = x[~beaten & np.isfinite(x)]
    if landscape.points_are_rivals and tied.size:
        panel.axvspan(
            tied.min(),
            tied.max(),
            color=_REGION_STYLE["color"],
            alpha=0.1,
            linewidth=0,
            label=_unbeaten_name(landscape),
        )
        panel.plot(x[view.leader], y[view.leader], **_LEADER_STYLE)


def plot_against_interval(landscape: Landscape, key: str) -> list[NamedFigure]:
    """Draw the points' heights against one key, with a panel for each condition."""

    def draw(panel: Axes, view: ConditionCandidates) -> None:
        _draw_against(panel, landscape, view, key)
        _fit_axis_to_interval(panel.xaxis, landscape.intervals[key])
        if landscape.sample.has_ratios:
            set_log_scale(panel.yaxis)
        panel.set(xlabel=axis_title(key), ylabel=landscape.typical_value_name)

    caption = f"The {landscape.typical_value_name}, against {key_name(key)}. Each dot is one point that was tried."
    if len(landscape.intervals) > 1:
        caption += " The other keys that have intervals vary from dot to dot."
        if not landscape.is_race:
            caption += " The line joins averages of neighbouring dots."
    if landscape.points_are_rivals:
        caption += " Hollow dots are beaten, and the shaded band spans the dots that are not."
    if landscape.sample.failed.any():
        caption += " A point is missing where most runs failed."
    panels = [
        Panel(view.condition, label_name(view.condition), partial(draw, view=view)) for view in landscape.by_condition
    ]
    return plot_panels(f"{'landscape' if landscape.is_race else 'against'}_{dimension_name(key)}", panels, caption)


def _draw_region(panel: Axes, positions: RealArray, x: RealArray, y: RealArray, tied: Mask, name: str) -> None:
    """Circle the points that may be the best, and outline their convex hull.

    `positions` are the points' coordinates as fractions of the two intervals.
    """
    panel.scatter(x[tied], y[tied], 45, "none", edgecolors=_REGION_STYLE["color"], linewidths=1, label=name)
    with contextlib.suppress(QhullError, ValueError):  # fewer than three points, or points in a line, have no hull
        corners = ConvexHull(positions[tied]).vertices
        panel.fill(x[tied][corners], y[tied][corners], fill=False, linestyle="--", **_REGION_STYLE)


def _draw_map(panel: Axes, landscape: Landscape, surface: _SurfacePanel, colours: dict[str, Any]) -> Any:
    """Draw one panel of the surface figure, and return its scatter plot for the colour bar."""
    view, _, members, pair = surface
    x, y = (view.values(key)[members] for key in pair)
    norm = colours["norm"]
    heights = np.clip(surface.heights, norm.vmin, norm.vmax)
    positions = np.column_stack(
        [landscape.intervals[key].fractions(values) for key, values in zip(pair, (x, y), strict=True)]
    )
    if len(landscape.intervals) == 2:  # with more keys, points that are close on the page may be far apart
        with contextlib.suppress(RuntimeError, ValueError):  # fewer than three points, or all in a line
            # Triangulate in fractions of the intervals, so that the keys' units do not distort the triangles.
            mesh = Triangulation(x, y, Triangulation(*positions.T).triangles)
            levels = norm.inverse(np.linspace(0, 1, _CONTOUR_LEVELS))
            panel.tricontourf(mesh, heights, levels=levels, extend="both", **colours)
    dots = panel.scatter(x, y, 16, heights, edgecolors="black", linewidths=0.3, **colours)
    if landscape.points_are_rivals:
        _draw_region(panel, positions, x, y, view.unbeaten[members], _unbeaten_name(landscape))
        is_leader = members == view.leader
        panel.plot(x[is_leader], y[is_leader], **_LEADER_STYLE)
    for axis, key in zip((panel.xaxis, panel.yaxis), pair, strict=True):
        axis.set_label_text(axis_title(key))
        _fit_axis_to_interval(axis, landscape.intervals[key])
    panel.grid(False)
    return dots


def _height_colour_scale(landscape: Landscape, heights: RealArray) -> dict[str, Any]:
    """Return Matplotlib's keywords for a colour scale that spans all but the worst heights."""
    sample = landscape.sample
    ends = (0, _COLOURED_SHARE) if sample.sign > 0 else (1 - _COLOURED_SHARE, 1)
    low, high = np.quantile(heights, ends)
    return colour_scale(low, high, by_ratio=sample.has_ratios, lower_is_better=sample.sign > 0)


def plot_surface(landscape: Landscape) -> list[NamedFigure]:
    """Draw a map of the heights over each pair of keys, for each method that depends on both."""
    sample = landscape.sample

    def draw(panel: Axes, surface: _SurfacePanel) -> None:
        heights = surface.heights[is_drawable(surface.heights, by_ratio=sample.has_ratios)]
        dots = _draw_map(panel, landscape, surface, _height_colour_scale(landscape, heights))
        # The colour bar is inside the panel's own frame, so that the page can show the two alone.
        place = panel.inset_axes((1.03, 0, 0.04, 1))
        bar = panel.figure.colorbar(dots, cax=place, extend="max" if sample.sign > 0 else "min")
        bar.set_label(wrap(landscape.typical_value_name, _BAR_LABEL_CHARACTERS))
        if sample.has_ratios:
            set_log_scale(bar.ax.yaxis)

    surfaces = [
        _SurfacePanel(view, view.condition | label, members, pair)
        for view in landscape.by_condition
        for label, members in _group_variants(landscape, view)
        for pair in itertools.combinations(landscape.intervals, 2)
        if set(pair) <= view.labels[members[0]].keys()
    ]
    panels = [
        Panel(each.label, label_name(each.label), partial(draw, surface=each))
        for each in surfaces
        if is_drawable(each.heights, by_ratio=sample.has_ratios).any()
    ]
    caption = f"The {landscape.typical_value_name}, as a map over two keys."
    if len(landscape.intervals) == 2:
        caption += " The colours between the points are interpolated."
    if landscape.points_are_rivals:
        caption += " The dashed line encloses all the points that are not beaten."
    return plot_panels("landscape", panels, caption, WIDE_PANEL)
