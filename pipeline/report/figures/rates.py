"""The figure of local convergence, which compares the observed rate with the one that the spectral gap σ₂ predicts.

A rate is the factor by which each iteration multiplies the error, near a noiseless solution.
"""

import numpy as np

from drapsweep.pipeline.analysis import describe, histories
from drapsweep.pipeline.analysis.display_names import label_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report.figures.lines import choose_lines
from drapsweep.pipeline.report.figures.scales import axis_title
from drapsweep.pipeline.report.figures.style import GUIDE_STYLE, NamedFigure, add_labels_and_legend, create_panels
from drapsweep.pipeline.stats import descriptive

_MAX_TRIALS = 200  # only this many trials are drawn as dots


def plot_rates(sample: Sample) -> NamedFigure | None:
    """Draw the observed rate against the predicted one. Return None without predictions or noiseless runs.

    If any parameters of an algorithm are swept, a second panel shows both rates against the first parameter.
    """
    runs = sample.runs
    noiseless = runs.map_conditions(describe.is_noiseless) & sample.done.any(axis=(0, 2))
    if "predicted_rate" not in runs.dataset or not noiseless.any():
        return None
    observed = sample.take(histories.observed_rate(runs))
    predicted = sample.take(runs.read_arranged("predicted_rate"))
    along = runs.tunable_parameters[:1]
    lines = choose_lines(sample, runs.with_zipped_axes(along))
    figure, (dots, *curves) = create_panels([""] * (1 + len(along)), height=3)
    dots.axline((0.9, 0.9), slope=1, **GUIDE_STYLE)
    dots.set(xlabel="predicted rate", ylabel="observed rate")
    for line in lines:
        x, y = (rate[line.members][:, noiseless, :_MAX_TRIALS].ravel() for rate in (predicted, observed))
        dots.plot(x, y, alpha=0.6, **line.plot_keywords(linestyle="", label=f"{line.name}, observed"))
    caption = (
        "The convergence rate as the spectral gap σ₂ predicts it, and as observed. The rate is the factor by which "
        "each iteration multiplies the error, near a noiseless solution. Each dot is a run."
    )
    if not along:
        add_labels_and_legend(figure, "predicted rate", "observed rate")
        return NamedFigure("rates", figure, caption)
    (key,) = along
    (panel,) = curves
    condition = int(np.argmax(noiseless))
    for line in lines:
        if len(line.members) > 1:
            members = sorted(line.members, key=lambda index: sample.methods[index].get(key, 0))
            values = [sample.methods[index].get(key, np.nan) for index in members]
            style = line.plot_keywords(marker=None, label=f"{line.name}, predicted")
            panel.plot(values, descriptive.mean(predicted[members, condition]), **style)
            panel.plot(
                values, descriptive.mean(observed[members, condition]), **line.plot_keywords(linestyle="", label=None)
            )
    panel.set(xlabel=axis_title(key), ylabel="mean rate", title=label_name(runs.conditions[condition]))
    add_labels_and_legend(figure, "", "")
    caption += f" Past the best {key}, the error oscillates and the two rates no longer agree."
    return NamedFigure("rates", figure, caption)
