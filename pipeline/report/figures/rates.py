"""The figure of local convergence, which compares the observed rate with the one that the spectral gap σ₂ predicts.

A rate is the factor by which each iteration multiplies the error, near a noiseless solution.
"""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from drapsweep.pipeline.analysis import describe, histories
from drapsweep.pipeline.analysis.display_names import key_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report.figures.lines import choose_lines
from drapsweep.pipeline.report.figures.panels import Panel, plot_panels, tried_conditions
from drapsweep.pipeline.report.figures.scales import axis_title
from drapsweep.pipeline.report.figures.style import GUIDE_STYLE, NamedFigure
from drapsweep.pipeline.stats import descriptive

_MAX_TRIALS = 200  # only this many trials are drawn as dots


def plot_rates(sample: Sample) -> list[NamedFigure]:
    """Draw the observed rate against the predicted one, if the study has predictions and noiseless runs.

    If any parameters of an algorithm are swept, a panel for each noiseless condition shows both rates against the
    first parameter.
    """
    runs = sample.runs
    noiseless = runs.map_conditions(describe.is_noiseless) & sample.done.any(axis=(0, 2))
    if "predicted_rate" not in runs.dataset or not noiseless.any():
        return []
    observed = sample.take(histories.observed_rate(runs))
    predicted = sample.take(runs.read_arranged("predicted_rate"))
    along = runs.tunable_parameters[:1]
    lines = choose_lines(sample, runs.with_zipped_axes(along))

    def draw_runs(panel: Axes) -> None:
        panel.axline((0.9, 0.9), slope=1, **GUIDE_STYLE)
        panel.set(xlabel="predicted rate (per iteration)", ylabel="observed rate (per iteration)")
        for line in lines:
            x, y = (rate[line.members][:, noiseless, :_MAX_TRIALS].ravel() for rate in (predicted, observed))
            panel.plot(x, y, alpha=0.6, **line.plot_keywords(linestyle="", label=f"{line.name}, observed"))

    def draw_means(panel: Axes, condition: int, key: str) -> None:
        for line in (line for line in lines if len(line.members) > 1):
            members = sorted(line.members, key=lambda index: sample.methods[index].get(key, 0))
            values = [sample.methods[index].get(key, np.nan) for index in members]
            means = [descriptive.mean(rate[members, condition]) for rate in (predicted, observed)]
            panel.plot(values, means[0], **line.plot_keywords(marker=None, label=f"{line.name}, predicted"))
            panel.plot(values, means[1], **line.plot_keywords(linestyle="", label=None))
        panel.set(xlabel=axis_title(key), ylabel="mean rate (per iteration)")

    panels = [Panel({}, "", draw_runs)]
    caption = (
        "The convergence rate as the spectral gap σ₂ predicts it, and as observed. The rate is the factor by which "
        "each iteration multiplies the error, near a noiseless solution. Each dot is a run."
    )
    for key in along:
        panels += [
            Panel(label, title, partial(draw_means, condition=index, key=key))
            for index, label, title in tried_conditions(sample)
            if noiseless[index]
        ]
        caption += f" Past the fastest {key_name(key)}, the error oscillates and the two rates no longer agree."
    return plot_panels("rates", panels, caption)
