"""The figure of an error budget: a bar for the baseline, for each term, and for the two totals."""

from functools import partial

from matplotlib.axes import Axes

from drapsweep.pipeline.analysis.display_names import label_name, metric_title
from drapsweep.pipeline.analysis.error_budget import CellBudget, ErrorBudget
from drapsweep.pipeline.report.figures.panels import WIDE_PANEL, Panel, plot_panels
from drapsweep.pipeline.report.figures.style import GUIDE_STYLE, NamedFigure
from drapsweep.pipeline.report.tables.error_budget import row_name

_TERM_STYLE = {"color": "#0072B2", "label": "what a term adds"}
_WHOLE_STYLE = {"color": "#999999", "label": "the whole error"}


def _draw_budget(panel: Axes, cell: CellBudget, title: str) -> None:
    for place, row in enumerate(cell.rows):
        value, low, high = row.error if row.name or row.added is None else row.added
        style = _WHOLE_STYLE if row.name else _TERM_STYLE
        panel.barh(place, value, 0.7, color=style["color"], label=style["label"])
        panel.hlines(place, low, high, "black", linewidth=1)
    panel.axvline(0, **GUIDE_STYLE)
    panel.set_xlabel(f"RMS {title}")


def plot_budget(budget: ErrorBudget) -> list[NamedFigure]:
    """Draw a panel for each method and condition."""
    title = metric_title(budget.metric)
    panels = [
        Panel(
            cell.label,
            label_name(cell.label),
            partial(_draw_budget, cell=cell, title=title),
            list(map(row_name, cell.rows)),
        )
        for cell in budget.cells
    ]
    caption = (
        f"The budget of the {title}, with 95% intervals. The baseline and the terms add in quadrature, so a term that "
        f"is half as long as another matters a quarter as much."
    )
    return plot_panels("error_budget", panels, caption, WIDE_PANEL)
