"""The figure of each Zernike term's bias and coverage."""

import itertools

import numpy as np

from drapsweep.pipeline.analysis.analysis import Analysis
from drapsweep.pipeline.analysis.estimates import NOMINAL_COVERAGE
from drapsweep.pipeline.report.figures.lines import left_out_of, lines_of, shown_conditions
from drapsweep.pipeline.report.figures.style import FRINGE_TICKS, GUIDE, NamedFigure, finish, panels, side_by_side
from drapsweep.solver.model.zernike import TERMS

_MOST_ROWS = 3
_SIDE_BY_SIDE = 0.6  # the width that the methods at one term are spread over
# By measure: its title, the factor to that unit, and where it should be.
_MEASURES = {"bias": ("bias (rad)", 1, 0), "coverage": ("coverage (%)", 100, NOMINAL_COVERAGE)}


def estimates(analysis: Analysis) -> NamedFigure | None:
    """None unless some runs state their own errors."""
    sample = analysis.sample
    of_each_term = analysis.estimates.of_each_term
    if np.isnan(of_each_term("coverage")).all():
        return None
    lines = lines_of(sample)
    conditions, titles = shown_conditions(sample, _MOST_ROWS)
    figure, axes = panels([title for title in titles for _ in _MEASURES], columns=2, sharex=True, sharey="col")
    for panel, (condition, name) in zip(axes, itertools.product(conditions, _MEASURES), strict=True):
        title, factor, ideal = _MEASURES[name]
        panel.axhline(factor * ideal, **GUIDE)
        for line, shift in zip(lines, side_by_side(len(lines), _SIDE_BY_SIDE), strict=True):
            terms = np.arange(2, TERMS + 1) + shift
            value, error = (factor * of_each_term(each)[line.members[0], condition] for each in (name, f"{name}_mcse"))
            panel.plot(terms, value, **line.styled(linestyle="", markersize=2.5))
            panel.vlines(terms, value - error, value + error, line.style["color"], linewidth=0.7, alpha=0.6)
        panel.set(ylabel=title, xticks=FRINGE_TICKS)
    finish(figure, "Fringe index", "")
    caption = (
        "Each term's bias, and how often its 95% interval holds the truth, with bars of one Monte Carlo standard error."
    )
    caption += left_out_of(sample, lines, conditions)
    return NamedFigure("zernike", figure, caption)
