"""Figures of how runs vary from trial to trial: convergence, distributions and performance profiles."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from drapsweep.pipeline.analysis.names import metric_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report.figures.lines import Line, left_out, left_out_of, lines_of, shown_conditions
from drapsweep.pipeline.report.figures.style import DOTTED_GUIDE, NamedFigure, finish, logarithmic, method_rows, panels
from drapsweep.pipeline.stats import descriptive
from drapsweep.solver.arrays import RealArray

_MOST_TRIALS = 500  # whose histories are read, or whose dots are drawn
_MOST_CONVERGENCE_ROWS = 3
_MOST_PANELS = 6
_COUNT: dict[str, Any] = {"ha": "right", "va": "center", "fontsize": "small"}
_JITTER = 0.22  # of a row's height, either way
_PROFILE_SHARE = 0.995  # of the ratios, which a profile's axis spans
_PROFILE_SPANS = (1.1, 1e6)  # the least and the most that it may end at


def _held_to_the_end(histories: RealArray) -> RealArray:
    """Runs × iterations, with a run that has ended at its last value: without it, the slowest would set the median.

    An iteration is blank unless it has a value for every run.
    """
    recorded = np.isfinite(histories)
    iterations = np.arange(histories.shape[1])
    ends = np.where(recorded, iterations, 0).max(axis=1, keepdims=True)
    held = np.take_along_axis(histories, np.minimum(iterations, ends), axis=1)
    has_history = recorded.any(axis=1)
    return np.where(np.isfinite(held[has_history]).all(axis=0) & (iterations <= ends.max()), held, np.nan)


def _draw_history(panel: Axes, sample: Sample, metric: str, line: Line, condition: int) -> bool:
    """Returns whether it is a level line: the final value of a whole solver, which has no history."""
    (method,) = line.members
    style = line.styled(marker=None)
    panel.plot([], [], **style)  # for the legend, whatever else is drawn
    done = sample.done[method, condition, :_MOST_TRIALS]
    if not done.any():
        return False
    cell = sample.source[method, condition], condition, slice(_MOST_TRIALS)
    history = sample.runs.cell(f"{metric}_history", *cell)
    low, median, high = descriptive.quantiles(_held_to_the_end(history[done]).T, [0.1, 0.5, 0.9])
    at = np.flatnonzero(np.isfinite(median))
    if at.size:
        panel.plot(at, median[at], **style)
        panel.fill_between(at, low[at], high[at], color=line.style["color"], alpha=0.12, linewidth=0)
    else:
        panel.axhline(float(descriptive.median(sample.runs.cell(metric, *cell)[done])), **style)
    return not at.size


def convergence(sample: Sample) -> NamedFigure:
    sweep = sample.runs.sweep
    lines = lines_of(sample)
    conditions, titles = shown_conditions(sample, _MOST_CONVERGENCE_ROWS)
    iterations = sweep.values("iterations")
    marks_polish = len(iterations) == 1 and any(sweep.values("polish")) and sweep.values("budget") == [None]
    metrics = ["phase_error", "field_error"]
    if sample.metric == "residual" or not sweep.stored.history_stride:
        metrics[0] = "residual"
    figure, axes = panels([title for title in titles for _ in metrics], columns=2, sharex=True, sharey="col")
    has_levels = False
    for panel, (condition, metric) in zip(axes, itertools.product(conditions, metrics), strict=True):
        for line in lines:
            has_levels |= _draw_history(panel, sample, metric, line, condition)
        if marks_polish:
            panel.axvline(iterations[0], **DOTTED_GUIDE)
        panel.set_ylabel(metric_name(metric))
    for panel in axes:
        logarithmic(panel.yaxis)
    finish(figure, "iteration", "")
    caption = "Convergence: the median over trials, with a band from the 10th to the 90th percentile."
    if sweep.trials > _MOST_TRIALS:
        caption += f" It takes the first {_MOST_TRIALS} trials."
    if marks_polish:
        caption += " The polish starts at the dotted line."
    if has_levels:
        caption += " A level line is the final median of a solver that keeps no history."
    if any(sweep.values("refine")):
        caption += " Refinement comes after the last iteration, and is not drawn."
    caption += left_out_of(sample, lines, conditions)
    return NamedFigure("convergence", figure, caption)


def _draw_distribution(panel: Axes, values: RealArray, place: int, colour: str) -> None:
    """Dots and a box, in the row at that place."""
    values = values[np.isfinite(values)]
    if not values.size:
        return
    dots = values[:_MOST_TRIALS]
    jitter = np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(dots))
    panel.scatter(dots, place + jitter, 7, colour, alpha=0.4, linewidths=0, rasterized=True)
    ink: dict[str, Any] = {f"{part}props": {"color": colour} for part in ("box", "whisker", "cap", "median")}
    panel.boxplot(
        values, positions=[place], widths=0.6, whis=(0, 100), orientation="horizontal", manage_ticks=False, **ink
    )


def distributions(sample: Sample) -> NamedFigure:
    lines = lines_of(sample)
    conditions, titles = shown_conditions(sample, _MOST_PANELS)
    figure, axes = method_rows(titles, [line.name for line in lines], sharex=True)
    for panel, condition in zip(axes, conditions, strict=True):
        for place, line in enumerate(lines):
            _draw_distribution(panel, sample.values[line.members[0], condition], place, line.style["color"])
            if failed := int(sample.failed[line.members[0], condition].sum()):
                panel.text(1, place - 0.3, f"{failed:,} failed", transform=panel.get_yaxis_transform(), **_COUNT)
        if (sample.comparison.far_off[:, condition] & sample.done[:, condition]).any():
            panel.axvline(sample.sign * sample.comparison.limit[condition], **DOTTED_GUIDE)
    if sample.has_ratios:
        logarithmic(axes[0].xaxis)
    finish(figure, metric_name(sample.metric), "")
    caption = (
        "Distributions: a dot is a run, a box holds the middle half, and the whiskers reach the best and the worst."
    )
    if (sample.comparison.far_off & sample.done)[:, conditions].any():
        caption += " Runs past the dotted line are far off."
    return NamedFigure("distributions", figure, caption + left_out_of(sample, lines, conditions))


def profile(sample: Sample) -> NamedFigure | None:
    """Dolan and Moré's performance profile, over every stack that all the drawn methods have tried."""
    lines = lines_of(sample)
    members = [line.members[0] for line in lines]
    values = sample.values[members][:, (sample.done | sample.failed)[members].all(axis=0)]
    if len(lines) < 2 or not sample.has_ratios or not np.isfinite(values).any():
        return None
    ratios = np.sort(sample.factors_from_the_best(values), axis=1)  # a failed run's NaN comes last
    widest = np.clip(np.quantile(ratios[np.isfinite(ratios)], _PROFILE_SHARE), *_PROFILE_SPANS)
    factors = np.geomspace(1, widest * 1.05, 400)
    figure, (panel,) = panels([""])
    for line, row in zip(lines, ratios, strict=True):
        share = np.searchsorted(row, factors, side="right") / len(row)
        panel.step(factors, 100 * share, where="post", **line.styled(marker=None))
    panel.set(xlim=(1, factors[-1]), ylim=(-2, 102))
    logarithmic(panel.xaxis)
    finish(figure, f"factor from the best method's {metric_name(sample.metric)} on the same stack", "stacks (%)")
    caption = (
        f"Performance profile: the share of {values.shape[1]:,} stacks on which a method is within a factor of the "
        "best. A failed run never is."
    )
    return NamedFigure("profile", figure, caption + left_out(lines=len(lines), of_methods=len(sample.methods)))
