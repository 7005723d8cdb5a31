"""Figures of the mean error along the axes that were swept."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from drapsweep.pipeline.config.keys import dimension, is_method
from drapsweep.pipeline.config.sweep import coordinate
from drapsweep.pipeline.report.lines import left_out, lines_of, shown_conditions
from drapsweep.pipeline.report.style import Plate, finish, logarithmic, panels, spread
from drapsweep.pipeline.summary import best, describe, histories, statistics
from drapsweep.pipeline.summary.names import label_name, metric_name, value_name
from drapsweep.pipeline.summary.runs import Label, Sample
from drapsweep.solver.arrays import Array, RealArray

_TITLES = {
    "relaxation": "relaxation (λ or β)",
    "noise.snr_db": "signal-to-noise ratio (dB)",
    "wavefront.rms": "wavefront RMS (rad)",
}
_BOUND: dict[str, Any] = {"color": "grey", "linestyle": ":", "linewidth": 1.8, "label": "Cramér–Rao bound"}


class _Scale:
    """Where an axis's values lie on the page: at their size if they are finite numbers, otherwise evenly."""

    def __init__(self, sample: Sample, key: str) -> None:
        self._key, self._values = key, coordinate(sample.runs.sweep.axes[key])
        self.numeric = all(type(value) in (int, float) and np.isfinite(value) for value in self._values)
        self._places = {value: value if self.numeric else place for place, value in enumerate(self._values)}

    def places(self, labels: list[Label], members: Array) -> RealArray:
        return np.array([self._places.get(labels[index].get(self._key), np.nan) for index in members], float)

    def mark(self, panel: Axes) -> None:
        if not self.numeric:
            mark_evenly(panel.xaxis, self._values, 12)
            panel.set_xlim(-0.5, len(self._values) - 0.5)
        elif self._key != "relaxation" and 0 < 50 * self._values[0] <= self._values[-1]:
            logarithmic(panel.xaxis)


def mark_evenly(axis: Any, values: list[Any], most: int) -> None:
    places = range(0, len(values), -(-len(values) // most))
    names = [value_name(values[place]) for place in places]
    slanted = axis.axis_name == "x" and sum(map(len, names)) > 30
    axis.set_ticks(places, names, **({"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if slanted else {}))


def _draw(panel: Axes, x: RealArray, values: RealArray, style: dict[str, Any]) -> None:
    """Means with their standard errors. What does not depend on the axis is a level line."""
    mean, error = statistics.mean(values), np.nan_to_num(statistics.standard_error(values))
    if np.isnan(x).all():
        panel.axhline(mean[0], **style | {"marker": None})
    else:
        panel.plot(x, mean, **style | ({"marker": None} if len(x) > 25 else {}))
        panel.vlines(x, np.maximum(mean - error, mean / 10), mean + error, style["color"], linewidth=1)


def against(sample: Sample, key: str) -> Plate:
    runs, scale = sample.runs, _Scale(sample, key)
    lines = lines_of(sample, key)
    every = [group for group in best.grouped(runs.conditions, [key]) if sample.done[:, group[1]].any()]
    groups = spread(every, 8)
    figure, axes = panels([label_name(label) for label, _ in groups], sharex=True, sharey=True)
    bounds = None
    if "bound" in runs.dataset and sample.metric == "phase_error":
        bounds = np.fmin.reduce(describe.root_mean_square(sample.take(runs.array("bound"))), axis=0)
        bounds[bounds < 1e-12] = np.nan
    for panel, (_, conditions) in zip(axes, groups, strict=True):
        across = scale.places(runs.conditions, conditions)
        for index, line in enumerate(lines):
            x = scale.places(sample.methods, line.members) if is_method(key) else across
            apart = 0 if scale.numeric else 0.4 * ((index + 0.5) / len(lines) - 0.5)
            joined = {} if scale.numeric or np.isnan(x).all() else {"linestyle": ""}
            values = sample.values[np.ix_(line.members, conditions)].reshape(len(x), -1)
            _draw(panel, x + apart, values, line.style | joined | {"label": line.name})
        if bounds is not None and np.isfinite(bounds[conditions]).any():
            if np.isnan(across).all():
                panel.axhline(bounds[conditions[0]], **_BOUND)
            elif scale.numeric:
                panel.plot(across, bounds[conditions], **_BOUND)
            else:
                panel.hlines(bounds[conditions], across - 0.3, across + 0.3, **_BOUND)
    for panel in axes:
        scale.mark(panel)
    logarithmic(axes[0].yaxis)
    finish(figure, _TITLES.get(key, key), f"mean {metric_name(sample.metric)}")
    caption = f"The mean {metric_name(sample.metric)} against {key}, with bars of one standard error."
    return Plate(
        f"against_{dimension(key)}",
        figure,
        caption + left_out(lines, len(best.grouped(sample.methods, [key])), len(groups), len(every)),
    )


def relaxation_map(sample: Sample, key: str) -> Plate | None:
    runs, means = sample.runs, statistics.mean(sample.values)
    relaxations, levels = runs.sweep.axes["relaxation"], coordinate(runs.sweep.axes[key])
    lines = [line for line in lines_of(sample, "relaxation") if len(line.members) > 1]
    every = [(line, *group) for line in lines for group in best.grouped(runs.conditions, [key]) if len(group[1]) > 1]
    maps = spread(every, 6)
    shown = np.concatenate([means[np.ix_(line.members, conditions)].ravel() for line, _, conditions in maps] or [[]])
    if not (shown := shown[shown > 0]).size:
        return None
    titles = [", ".join(filter(None, [line.name, label_name(label)])) for line, label, _ in maps]
    figure, axes = panels(titles, sharex=True, sharey=True)
    for panel, (line, _, conditions) in zip(axes, maps, strict=True):
        grid = np.full((len(levels), len(relaxations)), np.nan)
        columns = np.searchsorted(relaxations, [sample.methods[index]["relaxation"] for index in line.members])
        rows = np.array([levels.index(runs.conditions[index][key]) for index in conditions])
        grid[np.ix_(rows, columns)] = means[np.ix_(line.members, conditions)].T
        image = panel.imshow(grid, aspect="auto", norm=LogNorm(shown.min(), shown.max() * 1.0001), cmap="viridis_r")
        filled = np.flatnonzero(np.isfinite(grid).any(axis=1))
        panel.plot(np.nanargmin(grid[filled], axis=1), filled, "o", color="white", markeredgecolor="black")
        mark_evenly(panel.xaxis, relaxations, 5)
        mark_evenly(panel.yaxis, levels, 8)
        panel.grid(False)
    finish(figure, _TITLES["relaxation"], _TITLES.get(key, key))
    logarithmic(figure.colorbar(image, ax=axes, label=f"mean {metric_name(sample.metric)}").ax.yaxis)
    caption = f"The mean {metric_name(sample.metric)} over relaxation and {key}. A dot marks each row's lowest."
    return Plate(f"map_{dimension(key)}", figure, caption + left_out([], 0, len(maps), len(every)))


def rates(sample: Sample) -> Plate | None:
    runs = sample.runs
    noiseless = np.array([describe.is_noiseless(settings["noise"]) for settings in runs.condition_settings])
    if "predicted_rate" not in runs.dataset or not sample.done[:, noiseless].any():
        return None
    observed, predicted = (sample.take(rate) for rate in (histories.observed_rate(runs), runs.array("predicted_rate")))
    lines = lines_of(sample, "relaxation")
    swept = "relaxation" in runs.sweep.axes
    figure, axes = panels([""] * (1 + swept), height=3)
    axes[0].axline((0.9, 0.9), slope=1, color="grey", linewidth=0.8)
    axes[0].set(xlabel="predicted rate", ylabel="observed rate")
    condition = next(index for index in shown_conditions(sample, len(noiseless))[0] if noiseless[index])
    for line in lines:
        dots = (rate[line.members][:, noiseless, :200].ravel() for rate in (predicted, observed))
        axes[0].plot(*dots, alpha=0.6, **line.style | {"linestyle": "", "label": f"{line.name}, observed"})
        if swept and len(line.members) > 1:
            x = [sample.methods[index]["relaxation"] for index in line.members]
            mean_predicted, mean_observed = (
                statistics.mean(rate[line.members, condition]) for rate in (predicted, observed)
            )
            axes[1].plot(x, mean_predicted, **line.style | {"marker": None, "label": f"{line.name}, predicted"})
            axes[1].plot(x, mean_observed, **line.style | {"linestyle": ""})
            axes[1].set(xlabel=_TITLES["relaxation"], ylabel="mean rate", title=label_name(runs.conditions[condition]))
    finish(figure, *(("", "") if swept else ("predicted rate", "observed rate")))
    caption = (
        "The error's factor an iteration near a noiseless solution, as σ₂ predicts it and as observed; a dot is a run."
    )
    return Plate("rates", figure, f"{caption} Past the best relaxation the error oscillates, and the two part.")
