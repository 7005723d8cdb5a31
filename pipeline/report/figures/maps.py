"""The map of a metric over an algorithm's parameter and a key of the conditions."""

import numpy as np
from matplotlib.axes import Axes

from drapsweep.pipeline.analysis.arrangement import grouped
from drapsweep.pipeline.analysis.names import label_name, metric_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report.figures.lines import left_out, lines_of, shown_panels
from drapsweep.pipeline.report.figures.scales import Scale, mark_evenly, stepping
from drapsweep.pipeline.report.figures.style import NamedFigure, colour_scale, drawable, finish, logarithmic, panels
from drapsweep.pipeline.study.keys import dimension
from drapsweep.solver.arrays import Mask

_MOST_MAPS = 6


def mark_unbeaten(panel: Axes, unbeaten: Mask) -> None:
    """A star for one that is alone in its row, and dots for the others."""
    alone = unbeaten.sum(axis=1, keepdims=True) == 1
    for marked, marker, size in ((unbeaten & alone, "*", 10), (unbeaten & ~alone, "o", 3.5)):
        rows, columns = np.nonzero(marked)
        panel.plot(columns, rows, marker, color="white", markeredgecolor="black", markeredgewidth=0.6, markersize=size)


def parameter_map(sample: Sample, unbeaten: Mask, parameter: str, key: str) -> NamedFigure | None:
    """`unbeaten` marks, among all the runs' methods, those that may be their algorithm's best in each condition."""
    runs = sample.runs
    across = Scale(sample, parameter)
    down = Scale(sample, key)
    if any(len(scale.values) < len(runs.sweep.axes[name]) for scale, name in ((across, parameter), (down, key))):
        return None  # a zipped value that comes at several points has no one square
    lines = [line for line in lines_of(sample, runs.moving_with([parameter])) if len(line.members) > 1]
    groups = [
        (label, members) for label, members in grouped(runs.conditions, runs.moving_with([key])) if len(members) > 1
    ]
    every = [(line, label, members) for line in lines for label, members in groups]
    labels = [label | {"algorithm": line.algorithm} for line, label, _ in every]
    maps = [every[index] for index in shown_panels(runs, labels, _MOST_MAPS)]
    medians = sample.sign * sample.comparison.medians
    grids = np.full((len(maps), len(down.values), len(across.values)), np.nan)
    marks = np.zeros(grids.shape, bool)
    for grid, marked, (line, _, conditions) in zip(grids, marks, maps, strict=True):
        cells = across.cells(line.members, conditions)
        places = np.array([down.indices(*cells), across.indices(*cells)])
        known = ~np.isnan(places).any(axis=0)
        squares = tuple(places[:, known].astype(int))
        grid[squares] = medians[cells][known]
        marked[squares] = unbeaten[sample.source[cells], cells[1]][known]
    scaled = grids[drawable(grids, by_ratio=sample.has_ratios)]
    if not scaled.size:
        return None
    titles = [", ".join(filter(None, [line.name, label_name(label)])) for line, label, _ in maps]
    figure, axes = panels(titles, sharex=True, sharey=True)
    colours = colour_scale(scaled.min(), scaled.max(), by_ratio=sample.has_ratios, lower_is_better=sample.sign > 0)
    for panel, grid, marked in zip(axes, grids, marks, strict=True):
        image = panel.imshow(grid, aspect="auto", **colours)
        mark_unbeaten(panel, marked & np.isfinite(grid))
        mark_evenly(panel.xaxis, across.values, most=5)
        mark_evenly(panel.yaxis, down.values, most=8)
        panel.grid(False)
    name = metric_name(sample.metric)
    finish(figure, across.title, down.title)
    bar = figure.colorbar(image, ax=axes, label=f"median {name}")
    if sample.has_ratios:
        logarithmic(bar.ax.yaxis)
    caption = (
        f"The median {name} over {parameter} and {key}. A star marks a row's best value where these trials settle it; "
        "otherwise dots mark those that may be."
    )
    caption += stepping(sample, key) + left_out(panels=len(maps), of_panels=len(every))
    stem = f"map_{dimension(key)}"
    if parameter != runs.parameters[0]:
        stem += f"_{dimension(parameter)}"
    return NamedFigure(stem, figure, caption)
