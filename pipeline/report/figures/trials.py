"""Figures of how runs vary from trial to trial: convergence, distributions and performance profiles.

A history is a run's error at each iteration. The polish is the closing steps of alternating projection.
"""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from drapsweep.pipeline.analysis.display_names import metric_name
from drapsweep.pipeline.analysis.histories import stage_starts
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report.figures.lines import (
    STAGES_CAPTION,
    MethodLine,
    choose_conditions,
    choose_lines,
    mark_stages,
    omission_note,
    sample_omission_note,
)
from drapsweep.pipeline.report.figures.style import (
    DOTTED_GUIDE_STYLE,
    NamedFigure,
    add_labels_and_legend,
    create_method_panels,
    create_panels,
    set_log_scale,
)
from drapsweep.pipeline.stats import descriptive
from drapsweep.solver.arrays import RealArray

_MAX_TRIALS = 500  # only this many trials have their histories read, or are drawn as dots
_MAX_CONVERGENCE_ROWS = 3
_MAX_PANELS = 6
_COUNT_STYLE: dict[str, Any] = {"ha": "right", "va": "center", "fontsize": "small"}  # for the count of failed runs
_JITTER = 0.22  # the furthest that a dot is moved up or down, as a fraction of a row's height
_PROFILE_SHARE = 0.995  # the x axis of a performance profile spans this share of the ratios
_PROFILE_LIMITS = (1.1, 1e6)  # the lowest and the highest ratio at which that axis may end


def _extend_histories(histories: RealArray) -> RealArray:
    """Return the histories, as runs × iterations, with each run that ended early extended by its last value.

    Otherwise the slowest runs alone would set the median of the late iterations. An iteration is NaN unless every run
    that has a history has a value there.
    """
    recorded = np.isfinite(histories)
    iterations = np.arange(histories.shape[1])
    ends = np.where(recorded, iterations, 0).max(axis=1, keepdims=True)
    extended = np.take_along_axis(histories, np.minimum(iterations, ends), axis=1)
    has_history = recorded.any(axis=1)
    return np.where(np.isfinite(extended[has_history]).all(axis=0) & (iterations <= ends.max()), extended, np.nan)


def _draw_history(panel: Axes, sample: Sample, metric: str, line: MethodLine, condition: int) -> bool:
    """Draw a method's median history in one condition, with a band from the 10th to the 90th percentile.

    An algorithm that is a whole solver may keep no history. Its final median is then drawn as a horizontal line, and
    the result is True.
    """
    (method,) = line.members
    style = line.plot_keywords(marker=None)
    panel.plot([], [], **style)  # an empty line, so that the legend always has the method
    done = sample.done[method, condition, :_MAX_TRIALS]
    if not done.any():
        return False
    cell = sample.method_index[method, condition], condition, slice(_MAX_TRIALS)
    history = sample.runs.read_cell(f"{metric}_history", *cell)
    low, median, high = descriptive.quantiles(_extend_histories(history[done]).T, [0.1, 0.5, 0.9])
    recorded = np.flatnonzero(np.isfinite(median))
    if recorded.size:
        panel.plot(recorded, median[recorded], **style)
        panel.fill_between(recorded, low[recorded], high[recorded], color=line.style["color"], alpha=0.12, linewidth=0)
        starts = stage_starts(sample, method, condition, _MAX_TRIALS)
        mark_stages(panel, line, starts, np.interp(starts, recorded, median[recorded]))
    else:
        panel.axhline(float(descriptive.median(sample.runs.read_cell(metric, *cell)[done])), **style)
    return not recorded.size


def plot_convergence(sample: Sample) -> NamedFigure:
    """Draw two errors against the iteration, with a row of two panels for each of a few conditions."""
    sweep = sample.runs.sweep
    lines = choose_lines(sample)
    conditions, titles = choose_conditions(sample, _MAX_CONVERGENCE_ROWS)
    iterations = sweep.values("iterations")
    marks_polish = len(iterations) == 1 and any(sweep.values("polish")) and sweep.values("budget") == [None]
    marks_polish = marks_polish and sweep.has_only_plain_algorithms  # Otherwise it may begin elsewhere, or not at all.
    metrics = ["phase_error", "field_error"]
    # With history.stride=0 the phase error has no history, so the residual takes its place.
    if sample.metric == "residual" or not sweep.storage_options.history_stride:
        metrics[0] = "residual"
    figure, axes = create_panels([title for title in titles for _ in metrics], columns=2, sharex=True, sharey="col")
    has_horizontal_lines = False
    for panel, (condition, metric) in zip(axes, itertools.product(conditions, metrics), strict=True):
        for line in lines:
            has_horizontal_lines |= _draw_history(panel, sample, metric, line, condition)
        if marks_polish:
            panel.axvline(iterations[0], **DOTTED_GUIDE_STYLE)
        panel.set_ylabel(metric_name(metric))
    for panel in axes:
        set_log_scale(panel.yaxis)
    add_labels_and_legend(figure, "iteration", "")
    caption = "Convergence: the median over trials, with a band from the 10th to the 90th percentile."
    if sweep.trials > _MAX_TRIALS:
        caption += f" The figure uses only the first {_MAX_TRIALS} trials."
    if marks_polish:
        caption += " The polish starts at the dotted line."
    if "stage_history" in sample.runs.dataset:
        caption += STAGES_CAPTION
    if has_horizontal_lines:
        caption += " A horizontal line is the final median of a solver that keeps no history."
    if any(sweep.values("refine")):
        caption += " Refinement comes after the last iteration, and is not drawn."
    caption += sample_omission_note(sample, lines, conditions)
    return NamedFigure("convergence", figure, caption)


def _draw_distribution(panel: Axes, values: RealArray, position: int, colour: str) -> None:
    """Draw the values as jittered dots and a box plot, in the row at that position."""
    values = values[np.isfinite(values)]
    if not values.size:
        return
    dots = values[:_MAX_TRIALS]
    jitter = np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(dots))
    panel.scatter(dots, position + jitter, 7, colour, alpha=0.4, linewidths=0, rasterized=True)
    colours: dict[str, Any] = {f"{part}props": {"color": colour} for part in ("box", "whisker", "cap", "median")}
    panel.boxplot(
        values, positions=[position], widths=0.6, whis=(0, 100), orientation="horizontal", manage_ticks=False, **colours
    )


def plot_distributions(sample: Sample) -> NamedFigure:
    """Draw the distribution of the metric for each method, with a panel for each of a few conditions."""
    lines = choose_lines(sample)
    conditions, titles = choose_conditions(sample, _MAX_PANELS)
    figure, axes = create_method_panels(titles, [line.name for line in lines], sharex=True)
    for panel, condition in zip(axes, conditions, strict=True):
        for position, line in enumerate(lines):
            _draw_distribution(panel, sample.values[line.members[0], condition], position, line.style["color"])
            if failed := int(sample.failed[line.members[0], condition].sum()):
                panel.text(
                    1, position - 0.3, f"{failed:,} failed", transform=panel.get_yaxis_transform(), **_COUNT_STYLE
                )
        if (sample.comparison.far_off[:, condition] & sample.done[:, condition]).any():
            panel.axvline(sample.sign * sample.comparison.far_off_limit[condition], **DOTTED_GUIDE_STYLE)
    if sample.has_ratios:
        set_log_scale(axes[0].xaxis)
    add_labels_and_legend(figure, metric_name(sample.metric), "")
    caption = (
        "The distribution over the runs. Each dot is a run. A box holds the middle half of the runs, and its whiskers "
        "reach the best and the worst."
    )
    if (sample.comparison.far_off & sample.done)[:, conditions].any():
        caption += " Runs past the dotted line are far off."
    return NamedFigure("distributions", figure, caption + sample_omission_note(sample, lines, conditions))


def plot_profile(sample: Sample) -> NamedFigure | None:
    """Draw Dolan and Moré's performance profile, over every stack that all the drawn methods have tried.

    Return None if there is only one method, or if the metric has no ratios or no values.
    """
    lines = choose_lines(sample)
    members = [line.members[0] for line in lines]
    values = sample.values[members][:, (sample.done | sample.failed)[members].all(axis=0)]
    if len(lines) < 2 or not sample.has_ratios or not np.isfinite(values).any():
        return None
    ratios = np.sort(sample.factors_from_the_best(values), axis=1)  # a failed run's NaN comes last
    widest = np.clip(np.quantile(ratios[np.isfinite(ratios)], _PROFILE_SHARE), *_PROFILE_LIMITS)
    factors = np.geomspace(1, widest * 1.05, 400)
    figure, (panel,) = create_panels([""])
    for line, row in zip(lines, ratios, strict=True):
        share = np.searchsorted(row, factors, side="right") / len(row)
        panel.step(factors, 100 * share, where="post", **line.plot_keywords(marker=None))
    panel.set(xlim=(1, factors[-1]), ylim=(-2, 102))
    set_log_scale(panel.xaxis)
    add_labels_and_legend(
        figure, f"factor from the best method's {metric_name(sample.metric)} on the same stack", "stacks (%)"
    )
    caption = (
        f"Performance profile: the share of {values.shape[1]:,} stacks on which a method is within a given factor of "
        "the best method on that stack. A failed run is never within any factor."
    )
    return NamedFigure("profile", figure, caption + omission_note(lines=len(lines), total_methods=len(sample.methods)))
