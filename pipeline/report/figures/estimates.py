"""The figure of each Zernike term's bias, and of how often its 95% interval contains the true value (coverage)."""

import itertools

import numpy as np

from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.zernike_estimates import NOMINAL_COVERAGE
from drapsweep.pipeline.report.figures.lines import choose_conditions, choose_lines, sample_omission_note
from drapsweep.pipeline.report.figures.style import (
    FRINGE_TICKS,
    GUIDE_STYLE,
    NamedFigure,
    add_labels_and_legend,
    create_panels,
    dodge_offsets,
)
from drapsweep.solver.model.zernike import TERMS

_MAX_ROWS = 3  # the most conditions that are shown, each as a row of panels
_DODGE_WIDTH = 0.6  # the width that the methods at one term are spread over
# For each measure: its axis label, the factor that converts it to the label's unit, and its ideal value.
_MEASURES = {"bias": ("bias (rad)", 1, 0), "coverage": ("coverage (%)", 100, NOMINAL_COVERAGE)}


def plot_estimates(analysis: MetricAnalysis) -> NamedFigure | None:
    """Draw the bias and the coverage of each term. Return None if no run has stated its standard errors."""
    sample = analysis.sample
    of_each_term = analysis.estimates.per_term
    if np.isnan(of_each_term("coverage")).all():
        return None
    lines = choose_lines(sample)
    conditions, titles = choose_conditions(sample, _MAX_ROWS)
    figure, axes = create_panels([title for title in titles for _ in _MEASURES], columns=2, sharex=True, sharey="col")
    for panel, (condition, name) in zip(axes, itertools.product(conditions, _MEASURES), strict=True):
        title, factor, ideal = _MEASURES[name]
        panel.axhline(factor * ideal, **GUIDE_STYLE)
        if name == "coverage" and np.isnan(of_each_term(name)[:, condition]).all():
            panel.text(0.5, 0.5, "no run has standard errors", ha="center", transform=panel.transAxes)
        for line, shift in zip(lines, dodge_offsets(len(lines), _DODGE_WIDTH), strict=True):
            terms = np.arange(2, TERMS + 1) + shift
            value, error = (factor * of_each_term(each)[line.members[0], condition] for each in (name, f"{name}_mcse"))
            panel.plot(terms, value, **line.plot_keywords(linestyle="", markersize=2.5))
            panel.vlines(terms, value - error, value + error, line.style["color"], linewidth=0.7, alpha=0.6)
        panel.set(ylabel=title, xticks=FRINGE_TICKS)
    add_labels_and_legend(figure, "Fringe index", "")
    caption = (
        "The bias of each Zernike term, and how often its 95% interval contains the true value. The bars show one "
        "Monte Carlo standard error."
    )
    caption += sample_omission_note(sample, lines, conditions)
    return NamedFigure("zernike", figure, caption)
