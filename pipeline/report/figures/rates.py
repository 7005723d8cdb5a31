"""The figure of local convergence: the rate that σ₂ predicts, beside the one observed."""

import numpy as np

from drapsweep.pipeline.analysis import describe, histories
from drapsweep.pipeline.analysis.names import label_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report.figures.lines import lines_of
from drapsweep.pipeline.report.figures.scales import title_of
from drapsweep.pipeline.report.figures.style import GUIDE, NamedFigure, finish, panels
from drapsweep.pipeline.stats import descriptive

_MOST_TRIALS = 200  # that are drawn as dots


def rates(sample: Sample) -> NamedFigure | None:
    """If a parameter is swept, a second panel has both rates against the first one."""
    runs = sample.runs
    noiseless = runs.of_each_condition(describe.is_noiseless) & sample.done.any(axis=(0, 2))
    if "predicted_rate" not in runs.dataset or not noiseless.any():
        return None
    observed = sample.take(histories.observed_rate(runs))
    predicted = sample.take(runs.array("predicted_rate"))
    along = runs.parameters[:1]
    lines = lines_of(sample, runs.moving_with(along))
    figure, (dots, *curves) = panels([""] * (1 + len(along)), height=3)
    dots.axline((0.9, 0.9), slope=1, **GUIDE)
    dots.set(xlabel="predicted rate", ylabel="observed rate")
    for line in lines:
        x, y = (rate[line.members][:, noiseless, :_MOST_TRIALS].ravel() for rate in (predicted, observed))
        dots.plot(x, y, alpha=0.6, **line.styled(linestyle="", label=f"{line.name}, observed"))
    caption = (
        "The error's factor an iteration near a noiseless solution, as σ₂ predicts it and as observed; a dot is a run."
    )
    if not along:
        finish(figure, "predicted rate", "observed rate")
        return NamedFigure("rates", figure, caption)
    (key,) = along
    (panel,) = curves
    condition = int(np.argmax(noiseless))
    for line in lines:
        if len(line.members) > 1:
            members = sorted(line.members, key=lambda index: sample.methods[index].get(key, 0))
            values = [sample.methods[index].get(key, np.nan) for index in members]
            style = line.styled(marker=None, label=f"{line.name}, predicted")
            panel.plot(values, descriptive.mean(predicted[members, condition]), **style)
            panel.plot(values, descriptive.mean(observed[members, condition]), **line.styled(linestyle="", label=None))
    panel.set(xlabel=title_of(key), ylabel="mean rate", title=label_name(runs.conditions[condition]))
    finish(figure, "", "")
    return NamedFigure("rates", figure, f"{caption} Past the best {key} the error oscillates, and the two part.")
