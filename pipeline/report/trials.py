"""Figures of how runs vary from trial to trial: convergence, distributions and performance profiles."""

from typing import Any

import numpy as np

from drapsweep.pipeline.report.lines import left_out, lines_of, shown_conditions
from drapsweep.pipeline.report.style import Plate, finish, logarithmic, panels
from drapsweep.pipeline.summary import statistics
from drapsweep.pipeline.summary.names import metric_name
from drapsweep.pipeline.summary.runs import Sample

_MOST_TRIALS = 500  # whose histories are read, or whose dots are drawn


def convergence(sample: Sample) -> Plate:
    lines, (conditions, titles), runs = lines_of(sample), shown_conditions(sample, 3), sample.runs
    iterations = runs.sweep.values("iterations")
    polished = len(iterations) == 1 and any(runs.sweep.values("polish"))
    metrics = ["residual" if sample.metric == "residual" else "phase_error", "field_error"]
    if not runs.sweep.fixed["history.stride"]:
        metrics[0] = "residual"
    figure, axes = panels([title for title in titles for _ in metrics], columns=2, sharex=True, sharey="col")
    for panel, (condition, metric) in zip(
        axes, ((each, metric) for each in conditions for metric in metrics), strict=True
    ):
        for line in lines:
            (method,) = line.members
            history = runs.cell(f"{metric}_history", sample.source[method, condition], condition, slice(_MOST_TRIALS))
            history = np.where(sample.done[method, condition, :_MOST_TRIALS, None], history, np.nan).T
            low, median, high = statistics.quantiles(history, [0.1, 0.5, 0.9])
            if (at := np.flatnonzero(np.isfinite(median))).size:
                panel.plot(at, median[at], label=line.name, **line.style | {"marker": None})
                panel.fill_between(at, low[at], high[at], color=line.style["color"], alpha=0.12, linewidth=0)
        if polished:
            panel.axvline(iterations[0], color="grey", linewidth=0.8, linestyle=":")
        panel.set_ylabel(metric_name(metric))
    for panel in axes:
        logarithmic(panel.yaxis)
    finish(figure, "iteration", "")
    trials = f" of the first {_MOST_TRIALS}" if runs.sweep.trials > _MOST_TRIALS else ""
    caption = f"Convergence: the median over trials, with a band from the 10th to the 90th percentile{trials}."
    if polished:
        caption += " The polish starts at the dotted line."
    if any(runs.sweep.values("refine")):
        caption += " Refinement comes after the last iteration, and is not drawn."
    return Plate(
        "convergence", figure, caption + left_out(lines, len(sample.methods), len(conditions), len(runs.conditions))
    )


def distributions(sample: Sample) -> Plate:
    lines, (conditions, titles) = lines_of(sample), shown_conditions(sample, 6)
    figure, axes = panels(titles, height=0.7 + 0.3 * len(lines), sharex=True, sharey=True)
    jitter = np.random.default_rng(0).uniform(-0.22, 0.22, _MOST_TRIALS)
    for panel, condition in zip(axes, conditions, strict=True):
        for place, line in enumerate(lines):
            values = sample.values[line.members[0], condition]
            if (values := values[np.isfinite(values)]).size:
                dots, colour = values[:_MOST_TRIALS], line.style["color"]
                panel.scatter(dots, place + jitter[: len(dots)], 7, colour, alpha=0.4, linewidths=0, rasterized=True)
                ink: dict[str, Any] = {
                    f"{part}props": {"color": colour} for part in ("box", "whisker", "cap", "median")
                }
                panel.boxplot(
                    values,
                    positions=[place],
                    widths=0.6,
                    whis=(0, 100),
                    orientation="horizontal",
                    manage_ticks=False,
                    **ink,
                )
        panel.set_yticks(range(len(lines)), [line.name for line in lines])
        panel.set_ylim(len(lines) - 0.5, -0.5)
    logarithmic(axes[0].xaxis)
    finish(figure, metric_name(sample.metric), "")
    caption = (
        "Distributions: a dot is a run, a box holds the middle half, and the whiskers reach the best and the worst."
    )
    return Plate(
        "distributions",
        figure,
        caption + left_out(lines, len(sample.methods), len(conditions), len(sample.runs.conditions)),
    )


def profile(sample: Sample) -> Plate | None:
    """Dolan and Moré's performance profile, over every stack that all the drawn methods have tried."""
    lines = lines_of(sample)
    members = [line.members[0] for line in lines]
    values = sample.values[members][:, (sample.done | sample.failed)[members].all(axis=0)]
    if len(lines) < 2 or not np.isfinite(values).any():
        return None
    ratios = np.sort(np.nan_to_num((values + 1e-300) / (np.fmin.reduce(values, axis=0) + 1e-300), nan=np.inf), axis=1)
    factors = np.geomspace(1, np.clip(np.quantile(ratios[ratios < 1e300], 0.995), 1.1, 1e6) * 1.05, 400)
    figure, (panel,) = panels([""])
    for line, row in zip(lines, ratios, strict=True):
        share = np.searchsorted(row, factors, side="right") / len(row)
        panel.step(factors, 100 * share, where="post", label=line.name, **line.style | {"marker": None})
    panel.set(xlim=(1, factors[-1]), ylim=(0, 102))
    logarithmic(panel.xaxis)
    finish(figure, f"{metric_name(sample.metric)} over that of the best method on the same stack", "stacks (%)")
    caption = (
        f"Performance profile: the share of {values.shape[1]:,} stacks on which a method is within a factor of the "
        "best."
    )
    return Plate("profile", figure, f"{caption} A failed run never is.{left_out(lines, len(sample.methods), 1, 1)}")
