"""Figures of a study over intervals: the metric against each key, and over each pair of keys."""

import contextlib
import itertools
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.tri import Triangulation
from scipy.spatial import ConvexHull, QhullError

from drapsweep.pipeline.analysis.arrangement import Label, grouped
from drapsweep.pipeline.analysis.landscape import ConditionView, Landscape
from drapsweep.pipeline.analysis.names import algorithm_of, label_name, method_name
from drapsweep.pipeline.report.figures.lines import MOST_LINES, left_out, shown_panels
from drapsweep.pipeline.report.figures.scales import title_of
from drapsweep.pipeline.report.figures.style import (
    NamedFigure,
    add_legend,
    colour_scale,
    drawable,
    finish,
    line_styles,
    logarithmic,
    panels,
)
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.keys import dimension
from drapsweep.solver.arrays import Array, Mask, RealArray

_MOST_PANELS = 6
_POINTS_A_BIN = 16  # of a trend, at least
_MOST_BINS = 12
_COLOURED_SHARE = 0.9  # of the points, so that a few disasters do not use up the colours
_SHADES = 17
_STAR: dict[str, Any] = {"marker": "*", "markersize": 13, "color": "white", "markeredgecolor": "black", "linestyle": ""}
_REGION: dict[str, Any] = {"color": "#D55E00", "linewidth": 1.3}


class _Map(NamedTuple):
    """One panel of the surface: some of one condition's cells, over two keys."""

    view: ConditionView
    label: Label  # what those cells share
    members: Array
    keys: tuple[str, str]

    @property
    def heights(self) -> RealArray:
        return self.view.heights[self.members]


def _scaled(axis: Any, span: Span) -> None:
    """To the whole interval, so that what was not tried shows too."""
    if span.log:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    axis.axes.update_datalim(
        [(span.low, span.low), (span.high, span.high)], axis.axis_name == "x", axis.axis_name == "y"
    )
    axis.axes.autoscale_view()
    if span.log:
        logarithmic(axis)


def _variants(landscape: Landscape, view: ConditionView) -> list[tuple[Label, Array]]:
    """The cells that differ only in the intervals; of too many such groups, the user's and the leading ones."""
    sweep = landscape.sample.runs.sweep
    groups = grouped(view.labels, landscape.spans)
    own = sweep.own_choices("algorithm")
    places = np.argsort(view.comparison.order[:, 0])
    standing = [(algorithm_of(sweep, label) not in own, places[members].min()) for label, members in groups]
    kept = sorted(range(len(groups)), key=standing.__getitem__)[:MOST_LINES]
    return [groups[index] for index in sorted(kept)]


def _trend(x: RealArray, y: RealArray, geometric: bool) -> tuple[list[float], RealArray]:
    """The means of bins that hold equally many points. Unlike medians, they gain from the points' even spread."""
    y = np.where(drawable(y, by_ratio=geometric), y, np.nan)
    bins = np.array_split(np.argsort(x), np.clip(len(x) // _POINTS_A_BIN, 1, _MOST_BINS))
    middles = [float(np.median(x[each])) for each in bins]
    if geometric:
        return middles, np.exp([descriptive.mean(np.log(y[each])) for each in bins])
    return middles, np.array([descriptive.mean(y[each]) for each in bins])


def _draw_against(panel: Axes, landscape: Landscape, view: ConditionView, key: str) -> None:
    sweep = landscape.sample.runs.sweep
    x = view.values(key)
    y = view.heights
    beaten = ~view.unbeaten if landscape.is_judged else np.zeros(len(x), bool)
    variants = _variants(landscape, view)
    styles = line_styles([algorithm_of(sweep, label) for label, _ in variants], list(sweep.choices["algorithm"]))
    for (label, members), style in zip(variants, styles, strict=True):
        name = method_name(sweep, label)
        line: dict[str, Any] = style | {"marker": None, "linewidth": 2}
        dots: dict[str, Any] = style | {"linestyle": "", "markersize": 3.5, "alpha": 0.7}
        if np.isnan(x[members]).all():
            if len(members) == 1 and np.isfinite(y[members[0]]):  # it depends on no interval
                panel.axhline(y[members[0]], label=name, **line)
            continue
        standing = members[~beaten[members]]
        out = members[beaten[members]]
        panel.plot(x[standing], y[standing], label=name, **dots)
        panel.plot(x[out], y[out], markerfacecolor="none", **dots)
        if not landscape.is_race and len(landscape.spans) > 1:
            panel.plot(*_trend(x[members], y[members], landscape.sample.has_ratios), **line)
    tied = x[~beaten & np.isfinite(x)]
    if landscape.is_judged and tied.size:
        panel.axvspan(tied.min(), tied.max(), color=_REGION["color"], alpha=0.1, linewidth=0, label="may be the best")
        panel.plot(x[view.leader], y[view.leader], label="leader", fillstyle="none", **_STAR)  # its own dot shows


def against(landscape: Landscape, key: str) -> NamedFigure:
    every = landscape.by_condition
    shown = shown_panels(landscape.sample.runs, [each.condition for each in every], _MOST_PANELS)
    figure, axes = panels([label_name(every[index].condition) for index in shown], sharex=True, sharey=True)
    for panel, index in zip(axes, shown, strict=True):
        _draw_against(panel, landscape, every[index], key)
    _scaled(axes[0].xaxis, landscape.spans[key])
    if landscape.sample.has_ratios:
        logarithmic(axes[0].yaxis)
    finish(figure, title_of(key), landscape.height_name)
    caption = f"Against {key}: the {landscape.height_name}. A dot is a point."
    if len(landscape.spans) > 1:
        caption += " The other intervals' keys vary from dot to dot."
        if not landscape.is_race:
            caption += " The line joins averages of neighbouring dots."
    if landscape.is_judged:
        caption += " Hollow dots are beaten, and the band spans the others."
    if landscape.sample.failed.any():
        caption += " A point is missing where most runs failed."
    stem = "landscape" if landscape.is_race else "against"
    return NamedFigure(f"{stem}_{dimension(key)}", figure, caption + left_out(panels=len(shown), of_panels=len(every)))


def _draw_region(panel: Axes, places: RealArray, x: RealArray, y: RealArray, tied: Mask) -> None:
    panel.scatter(x[tied], y[tied], 45, "none", edgecolors=_REGION["color"], linewidths=1, label="may be the best")
    with contextlib.suppress(QhullError, ValueError):  # fewer than three, or in a line
        corners = ConvexHull(places[tied]).vertices
        panel.fill(x[tied][corners], y[tied][corners], fill=False, linestyle="--", **_REGION)


def _draw_map(panel: Axes, landscape: Landscape, shown: _Map, colours: dict[str, Any]) -> Any:
    """Returns its dots, for the colour bar."""
    view, _, members, pair = shown
    x, y = (view.values(key)[members] for key in pair)
    norm = colours["norm"]
    heights = np.clip(shown.heights, norm.vmin, norm.vmax)
    places = np.column_stack([landscape.spans[key].shares(values) for key, values in zip(pair, (x, y), strict=True)])
    if len(landscape.spans) == 2:  # or neighbours on the page need not be neighbours
        with contextlib.suppress(RuntimeError, ValueError):  # fewer than three points, or in a line
            mesh = Triangulation(x, y, Triangulation(*places.T).triangles)
            levels = norm.inverse(np.linspace(0, 1, _SHADES))
            panel.tricontourf(mesh, heights, levels=levels, extend="both", **colours)
    dots = panel.scatter(x, y, 16, heights, edgecolors="black", linewidths=0.3, **colours)
    if landscape.is_judged:
        _draw_region(panel, places, x, y, view.unbeaten[members])
        is_leader = members == view.leader
        panel.plot(x[is_leader], y[is_leader], label="leader", **_STAR)
    for axis, key in zip((panel.xaxis, panel.yaxis), pair, strict=True):
        axis.set_label_text(title_of(key))
        _scaled(axis, landscape.spans[key])
    panel.grid(False)
    return dots


def _colours(landscape: Landscape, heights: RealArray) -> dict[str, Any]:
    sample = landscape.sample
    ends = (0, _COLOURED_SHARE) if sample.sign > 0 else (1 - _COLOURED_SHARE, 1)
    low, high = np.quantile(heights, ends)
    return colour_scale(low, high, by_ratio=sample.has_ratios, lower_is_better=sample.sign > 0)


def surface(landscape: Landscape) -> NamedFigure | None:
    """None unless some method depends on two of the keys."""
    sample = landscape.sample
    every = [
        _Map(view, view.condition | label, members, pair)
        for view in landscape.by_condition
        for label, members in _variants(landscape, view)
        for pair in itertools.combinations(landscape.spans, 2)
        if set(pair) <= view.labels[members[0]].keys()
    ]
    shown = [every[index] for index in shown_panels(sample.runs, [each.label for each in every], _MOST_PANELS)]
    heights = np.concatenate([[], *(each.heights for each in shown)])
    heights = heights[drawable(heights, by_ratio=sample.has_ratios)]
    if not heights.size:
        return None
    colours = _colours(landscape, heights)
    figure, axes = panels([label_name(each.label) for each in shown], height=4.2 if len(shown) == 1 else 0)
    for panel, each in zip(axes, shown, strict=True):
        dots = _draw_map(panel, landscape, each, colours)
    add_legend(figure)
    bar = figure.colorbar(dots, ax=axes, label=landscape.height_name, extend="max" if sample.sign > 0 else "min")
    if sample.has_ratios:
        logarithmic(bar.ax.yaxis)
    caption = f"The landscape over two keys: the {landscape.height_name}."
    if len(landscape.spans) == 2:
        caption += " The colours between the points are interpolated."
    if landscape.is_judged:
        caption += " The dashed line holds the region that ties with the best: all the points that are not beaten."
    return NamedFigure("landscape", figure, caption + left_out(panels=len(shown), of_panels=len(every)))
