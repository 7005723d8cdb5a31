"""The figure of each Zernike term's bias, and of how often its 95% interval contains the true value (coverage)."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.display_names import phase_unit_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.analysis.zernike_estimates import NOMINAL_COVERAGE
from drapsweep.pipeline.report.figures.lines import choose_lines, omission_note
from drapsweep.pipeline.report.figures.panels import WIDE_PANEL, Panel, plot_panels, tried_conditions
from drapsweep.pipeline.report.figures.style import FRINGE_TICKS, GUIDE_STYLE, NamedFigure, dodge_offsets
from drapsweep.solver.model.zernike import TERMS

_DODGE_WIDTH = 0.6  # the width that the methods at one term are spread over
# For each measure: its axis label, the factor that converts it to the label's unit, and its ideal value.
_MEASURES = {"bias": ("bias ({unit})", 1, 0), "coverage": ("coverage (%)", 100, NOMINAL_COVERAGE)}


def plot_estimates(analysis: MetricAnalysis, sample: Sample) -> list[NamedFigure]:
    """Draw the bias and the coverage of each term for a sample's methods, if any run has stated its standard errors."""
    of_each_term = analysis.estimates.per_term
    if np.isnan(of_each_term("coverage")).all():
        return []
    lines = choose_lines(sample)

    def draw(panel: Axes, condition: int, name: str) -> None:
        title, factor, ideal = _MEASURES[name]
        panel.axhline(factor * ideal, **GUIDE_STYLE)
        values, errors = (factor * of_each_term(each)[:, condition] for each in (name, f"{name}_mcse"))
        if name == "coverage" and np.isnan(values).all():
            panel.text(0.5, 0.5, "no run has standard errors", ha="center", transform=panel.transAxes)
        for line, shift in zip(lines, dodge_offsets(len(lines), _DODGE_WIDTH), strict=True):
            terms = np.arange(2, TERMS + 1) + shift
            method = sample.method_index[line.members[0], condition]
            value, error = values[method], errors[method]
            panel.plot(terms, value, **line.plot_keywords(linestyle="", markersize=2.5))
            panel.vlines(terms, value - error, value + error, line.style["color"], linewidth=0.7, alpha=0.6)
        panel.set(xlabel="Fringe index", ylabel=title.format(unit=sample.runs.unit), xticks=FRINGE_TICKS)

    panels = [
        Panel(label, title, partial(draw, condition=index, name=name))
        for index, label, title in tried_conditions(sample)
        for name in _MEASURES
    ]
    caption = (
        f"The bias of each Zernike term in {phase_unit_name()}, and how often its 95% interval contains the true "
        "value. The bars show one Monte Carlo standard error."
    )
    return plot_panels("zernike", panels, caption + omission_note(sample, lines), WIDE_PANEL)
