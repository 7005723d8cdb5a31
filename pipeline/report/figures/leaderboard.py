"""The leaderboard's heat map, which shows how far each method is from the best one in each condition."""

import numpy as np
from matplotlib.colors import LogNorm

from drapsweep.pipeline.analysis.display_names import metric_name
from drapsweep.pipeline.report.figures.maps import mark_unbeaten
from drapsweep.pipeline.report.figures.style import NamedFigure, create_panels, set_log_scale
from drapsweep.pipeline.report.tables.leaderboard import Leaderboard

_MAX_FACTOR = 10  # the colour scale ends at this many times the best median
_ROW_HEIGHT = 0.2  # inches
_LABELS_HEIGHT = 1.0  # inches


def plot_leaderboard(board: Leaderboard) -> NamedFigure | None:
    """Draw the heat map. Return None if ratios of the metric have no meaning, as when it has negative values."""
    sample = board.sample
    if not sample.has_ratios:
        return None
    cells = np.ix_(board.order, board.conditions)
    factors = sample.factors_from_the_best(sample.sign * board.comparison.medians)[cells]
    # A median is +∞ if at least half of the runs failed. Such a square gets the worst colour.
    factors = np.where(np.isposinf(board.comparison.medians[cells]), _MAX_FACTOR, factors)
    figure, (panel,) = create_panels([""], height=_LABELS_HEIGHT + _ROW_HEIGHT * len(board.conditions))
    image = panel.imshow(factors.T, aspect="auto", origin="upper", norm=LogNorm(1, _MAX_FACTOR), cmap="viridis_r")
    mark_unbeaten(panel, board.comparison.verdicts[cells].T != "")
    labels = [sample.runs.conditions[each] for each in board.conditions]
    panel.set_yticks(range(len(labels)), [", ".join(board.baseline.row_entries(label)) for label in labels])
    panel.set_ylabel(", ".join(board.baseline.headings(sample.runs.sweep.condition_axes)))
    names = [board.names[each] for each in board.order]
    panel.set_xticks(range(len(names)), names, rotation=40, ha="right", rotation_mode="anchor")
    panel.grid(False)
    set_log_scale(figure.colorbar(image, ax=panel, label="factor from the best median", extend="max").ax.yaxis)
    caption = (
        f"How many times worse each method's median {metric_name(sample.metric)} is than the best median. The methods "
        "are in order of mean rank. A star marks the best method in a condition, if these trials settle it. Otherwise, "
        "dots mark the methods that may be the best."
    )
    return NamedFigure("leaderboard", figure, caption)
