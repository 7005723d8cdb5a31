"""Figures of the mean of a metric along the axes that were swept."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from drapsweep.pipeline.config.catalogue import unit_of
from drapsweep.pipeline.config.sweep import coordinate, ordered
from drapsweep.pipeline.config.values import is_number
from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.report.lines import Line, left_out, lines_of
from drapsweep.pipeline.report.style import Plate, finish, logarithmic, panels, spread
from drapsweep.pipeline.schema.keys import dimension
from drapsweep.pipeline.summary import describe, statistics
from drapsweep.pipeline.summary.arrangement import grouped
from drapsweep.pipeline.summary.names import label_name, metric_name, value_name
from drapsweep.pipeline.summary.sample import Sample
from drapsweep.solver.arrays import Array, RealArray

_TITLES = {
    "relaxation": "relaxation (λ or β)",
    "noise.snr_db": "signal-to-noise ratio (dB)",
    "wavefront.rms": "wavefront RMS (rad)",
}
_BOUND: dict[str, Any] = {"color": "grey", "linestyle": ":", "linewidth": 1.8, "label": "Cramér–Rao bound"}
_MOST_PANELS = 8
_MOST_MAPS = 6
_MOST_MARKERS = 25  # on a line
_LOG_SPAN = 50  # an axis is logarithmic from this ratio of its ends, unless it is evenly spaced
_LEVEL_CHARACTERS = 30  # of tick labels, beyond which they slant
_SIDE_BY_SIDE = 0.4  # the width that the methods at one choice are spread over
_HALF_A_BAR = 0.3
_JUST_ABOVE = 1.0001  # a colour scale needs two ends, even for one value


def title_of(key: str) -> str:
    if key in _TITLES:
        return _TITLES[key]
    if unit := unit_of(key):
        return f"{key} ({unit.replace('um', 'µm')})"
    return key


def _zipped_with(sample: Sample, key: str) -> str:
    return listed([other for other in sample.runs.sweep.with_companions([key]) if other != key])


class _Scale:
    """Where an axis's values lie on the page: at their size if they are finite numbers, otherwise evenly."""

    def __init__(self, sample: Sample, key: str) -> None:
        self._sample = sample
        self._key = key
        self.values = coordinate(ordered(sample.runs.sweep.values(key)))
        self.numeric = all(is_number(value) and math.isfinite(value) for value in self.values)
        self.title = title_of(key)
        if zipped := _zipped_with(sample, key):
            self.title += f", zipped with {zipped}"
        self._indices = {value: index for index, value in enumerate(self.values)}

    def cells(self, methods: Array, conditions: Array) -> tuple[Array, Array]:
        """Of those methods under those conditions, the cells that have results."""
        rows, columns = np.nonzero(self._sample.done[np.ix_(methods, conditions)].any(axis=2))
        return methods[rows], conditions[columns]

    def indices(self, methods: Array, conditions: Array) -> RealArray:
        """Each cell's index into `values`; NaN if it does not depend on the key."""
        labels = map(self._sample.label, methods, conditions)
        return np.array([self._indices.get(label.get(self._key), np.nan) for label in labels], float)

    def places(self, methods: Array, conditions: Array) -> RealArray:
        indices = self.indices(methods, conditions)
        if not self.numeric:
            return indices
        return np.interp(indices, range(len(self.values)), self.values)

    def mark(self, panel: Axes) -> None:
        if not self.numeric:
            _mark_evenly(panel.xaxis, self.values, most=12)
            panel.set_xlim(-0.5, len(self.values) - 0.5)
            return
        steps = np.diff(self.values)
        evenly_spaced = len(steps) > 1 and np.allclose(steps, steps[0], atol=0)
        if 0 < _LOG_SPAN * self.values[0] <= self.values[-1] and not evenly_spaced:
            logarithmic(panel.xaxis)


def _mark_evenly(axis: Any, values: list[Any], most: int) -> None:
    places = range(0, len(values), math.ceil(len(values) / most))
    names = [value_name(values[place]) for place in places]
    slant = {}
    if axis.axis_name == "x" and sum(map(len, names)) > _LEVEL_CHARACTERS:
        slant = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
    axis.set_ticks(places, names, **slant)


def _draw_line(panel: Axes, sample: Sample, scale: _Scale, line: Line, conditions: Array, shift: float) -> None:
    """Means with their standard errors. What does not depend on the axis is a level line."""
    cells = scale.cells(line.members, conditions)
    x = scale.places(*cells)
    mean = statistics.mean(sample.values[cells])
    error = np.nan_to_num(statistics.standard_error(sample.values[cells]))
    style = line.styled()
    for level in mean[np.isnan(x)]:
        panel.axhline(level, **line.styled(marker=None))
    order = np.argsort(x)[: np.count_nonzero(~np.isnan(x))]
    if not order.size:
        return
    x, mean, error = (each[order] for each in (x, mean, error))
    if not scale.numeric:
        x += shift
    if not scale.numeric or not np.diff(x).all():  # a zipped key may have a value at several points
        style["linestyle"] = ""
    elif len(x) > _MOST_MARKERS:
        style["marker"] = None
    panel.plot(x, mean, **style)
    panel.vlines(x, np.maximum(mean - error, mean / 10), mean + error, style["color"], linewidth=1)


def _draw_bound(panel: Axes, sample: Sample, scale: _Scale, bounds: RealArray, conditions: Array) -> None:
    conditions = conditions[np.isfinite(bounds[conditions])]
    if not conditions.size:
        return
    some_method = sample.done[:, conditions].any(axis=2).argmax(axis=0)
    x = scale.places(some_method, conditions)
    if len(conditions) == 1 or np.isnan(x).all():
        panel.axhline(bounds[conditions[0]], **_BOUND)
    elif scale.numeric:
        panel.plot(np.sort(x), bounds[conditions][np.argsort(x)], **_BOUND)
    else:
        panel.hlines(bounds[conditions], x - _HALF_A_BAR, x + _HALF_A_BAR, **_BOUND)


def _bounds(sample: Sample) -> RealArray:
    """The Cramér–Rao bound of each condition; NaN where there is none to draw."""
    runs = sample.runs
    if "bound" not in runs.dataset or sample.metric != "phase_error":
        return np.full(len(runs.conditions), np.nan)
    bounds = np.fmin.reduce(describe.root_mean_square(sample.take(runs.array("bound"))), axis=0)
    return np.where(bounds > describe.LEAST_BOUND, bounds, np.nan)


def _stepping(sample: Sample, key: str) -> str:
    """A caption's sentence on the axes that are zipped with the key."""
    if zipped := _zipped_with(sample, key):
        return f" {key} is zipped with {zipped}, so a change along it is not due to it alone."
    return ""


def against(sample: Sample, key: str) -> Plate:
    runs = sample.runs
    scale = _Scale(sample, key)
    along = runs.moving_with([key])
    lines = lines_of(sample, along)
    every = [(label, members) for label, members in grouped(runs.conditions, along) if sample.done[:, members].any()]
    groups = spread(every, _MOST_PANELS)
    figure, axes = panels([label_name(label) for label, _ in groups], sharex=True, sharey=True)
    bounds = _bounds(sample)
    for panel, (_, conditions) in zip(axes, groups, strict=True):
        for index, line in enumerate(lines):
            shift = _SIDE_BY_SIDE * ((index + 0.5) / len(lines) - 0.5)
            _draw_line(panel, sample, scale, line, conditions, shift)
        _draw_bound(panel, sample, scale, bounds, conditions)
    for panel in axes:
        scale.mark(panel)
    logarithmic(axes[0].yaxis)
    name = metric_name(sample.metric)
    finish(figure, scale.title, f"mean {name}")
    caption = f"The mean {name} against {key}, with bars of one standard error.{_stepping(sample, key)}"
    caption += left_out(lines, len(grouped(sample.methods, along)), len(groups), len(every))
    return Plate(f"against_{dimension(key)}", figure, caption)


def parameter_map(sample: Sample, parameter: str, key: str) -> Plate | None:
    """The mean over an algorithm's parameter and a key of the conditions."""
    runs = sample.runs
    across = _Scale(sample, parameter)
    down = _Scale(sample, key)
    if any(len(scale.values) < len(runs.sweep.axes[name]) for scale, name in ((across, parameter), (down, key))):
        return None  # a zipped value that comes at several points has no one square
    lines = [line for line in lines_of(sample, runs.moving_with([parameter])) if len(line.members) > 1]
    groups = [
        (label, members) for label, members in grouped(runs.conditions, runs.moving_with([key])) if len(members) > 1
    ]
    every = [(line, label, members) for line in lines for label, members in groups]
    maps = spread(every, _MOST_MAPS)
    grids = np.full((len(maps), len(down.values), len(across.values)), np.nan)
    for grid, (line, _, conditions) in zip(grids, maps, strict=True):
        cells = across.cells(line.members, conditions)
        places = np.array([down.indices(*cells), across.indices(*cells)])
        known = ~np.isnan(places).any(axis=0)
        grid[*places[:, known].astype(int)] = statistics.mean(sample.values[cells])[known]
    positive = grids[grids > 0]
    if not positive.size:
        return None
    titles = [", ".join(filter(None, [line.name, label_name(label)])) for line, label, _ in maps]
    figure, axes = panels(titles, sharex=True, sharey=True)
    norm = LogNorm(positive.min(), positive.max() * _JUST_ABOVE)
    for panel, grid in zip(axes, grids, strict=True):
        image = panel.imshow(grid, aspect="auto", norm=norm, cmap="viridis_r")
        filled = np.flatnonzero(np.isfinite(grid).any(axis=1))
        panel.plot(
            np.nanargmin(sample.sign * grid[filled], axis=1), filled, "o", color="white", markeredgecolor="black"
        )
        _mark_evenly(panel.xaxis, across.values, most=5)
        _mark_evenly(panel.yaxis, down.values, most=8)
        panel.grid(False)
    name = metric_name(sample.metric)
    finish(figure, across.title, down.title)
    logarithmic(figure.colorbar(image, ax=axes, label=f"mean {name}").ax.yaxis)
    caption = f"The mean {name} over {parameter} and {key}. A dot marks each row's {sample.best_word}."
    caption += _stepping(sample, key) + left_out([], 0, len(maps), len(every))
    stem = f"map_{dimension(key)}"
    if parameter != runs.parameters[0]:
        stem += f"_{dimension(parameter)}"
    return Plate(stem, figure, caption)
