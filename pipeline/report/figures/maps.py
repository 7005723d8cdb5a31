"""The heat map of the metric over one of an algorithm's parameters and one key of the conditions."""

import numpy as np
from matplotlib.axes import Axes

from drapsweep.pipeline.analysis.arrangement import group_labels
from drapsweep.pipeline.analysis.display_names import label_name, metric_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report.figures.lines import choose_lines, choose_panels, omission_note
from drapsweep.pipeline.report.figures.scales import KeyScale, set_even_ticks, zipped_keys_note
from drapsweep.pipeline.report.figures.style import (
    NamedFigure,
    add_labels_and_legend,
    colour_scale,
    create_panels,
    is_drawable,
    set_log_scale,
)
from drapsweep.pipeline.study.keys import dimension_name
from drapsweep.solver.arrays import Mask

_MAX_MAPS = 6


def mark_unbeaten(panel: Axes, unbeaten: Mask, axis: int = 1) -> None:
    """Mark the unbeaten squares of a heat map with dots, or with a star if one is alone along `axis`."""
    alone = unbeaten.sum(axis=axis, keepdims=True) == 1
    for marked, marker, size in ((unbeaten & alone, "*", 10), (unbeaten & ~alone, "o", 3.5)):
        rows, columns = np.nonzero(marked)
        panel.plot(columns, rows, marker, color="white", markeredgecolor="black", markeredgewidth=0.6, markersize=size)


def plot_parameter_map(sample: Sample, unbeaten: Mask, parameter: str, key: str) -> NamedFigure | None:
    """Draw the metric's median with the `parameter` along x and a condition's `key` along y, or return None.

    `unbeaten` is methods × conditions, for all the study's methods and not only the sample's. It marks the methods that
    may be the best variant of their algorithm.
    """
    runs = sample.runs
    across = KeyScale(sample, parameter)
    down = KeyScale(sample, key)
    if any(len(scale.values) < len(runs.sweep.axes[name]) for scale, name in ((across, parameter), (down, key))):
        return None  # the key changes together with another key and repeats a value, so that value has no single square
    lines = [line for line in choose_lines(sample, runs.with_zipped_axes([parameter])) if len(line.members) > 1]
    groups = [
        (label, members)
        for label, members in group_labels(runs.conditions, runs.with_zipped_axes([key]))
        if len(members) > 1
    ]
    all_maps = [(line, label, members) for line in lines for label, members in groups]
    labels = [label | {"algorithm": line.algorithm} for line, label, _ in all_maps]
    maps = [all_maps[index] for index in choose_panels(runs, labels, _MAX_MAPS)]
    medians = sample.sign * sample.comparison.medians
    grids = np.full((len(maps), len(down.values), len(across.values)), np.nan)
    marks = np.zeros(grids.shape, bool)
    for grid, marked, (line, _, conditions) in zip(grids, marks, maps, strict=True):
        cells = across.cells(line.members, conditions)
        indices = np.array([down.indices(*cells), across.indices(*cells)])
        known = ~np.isnan(indices).any(axis=0)
        squares = tuple(indices[:, known].astype(int))
        grid[squares] = medians[cells][known]
        marked[squares] = unbeaten[sample.method_index[cells], cells[1]][known]
    scaled = grids[is_drawable(grids, by_ratio=sample.has_ratios)]
    if not scaled.size:
        return None
    titles = [", ".join(filter(None, [line.name, label_name(label)])) for line, label, _ in maps]
    figure, axes = create_panels(titles, sharex=True, sharey=True)
    colours = colour_scale(scaled.min(), scaled.max(), by_ratio=sample.has_ratios, lower_is_better=sample.sign > 0)
    for panel, grid, marked in zip(axes, grids, marks, strict=True):
        image = panel.imshow(grid, aspect="auto", **colours)
        mark_unbeaten(panel, marked & np.isfinite(grid))
        set_even_ticks(panel.xaxis, across.values, max_ticks=5)
        set_even_ticks(panel.yaxis, down.values, max_ticks=8)
        panel.grid(False)
    name = metric_name(sample.metric)
    add_labels_and_legend(figure, across.title, down.title)
    bar = figure.colorbar(image, ax=axes, label=f"median {name}")
    if sample.has_ratios:
        set_log_scale(bar.ax.yaxis)
    caption = (
        f"The median {name} over {parameter} and {key}. A star marks the best value in a row, if these trials settle "
        "it. Otherwise, dots mark the values that may be the best."
    )
    caption += zipped_keys_note(sample, key) + omission_note(panels=len(maps), total_panels=len(all_maps))
    stem = f"map_{dimension_name(key)}"
    if parameter != runs.tunable_parameters[0]:
        stem += f"_{dimension_name(parameter)}"
    return NamedFigure(stem, figure, caption)
