"""The leaderboard's heat map, which shows how far each method is from the best one in each condition."""

import numpy as np
from matplotlib.colors import LogNorm

from drapsweep.pipeline.analysis.display_names import metric_name
from drapsweep.pipeline.report.figures.maps import mark_unbeaten
from drapsweep.pipeline.report.figures.style import NamedFigure, create_panels, set_log_scale
from drapsweep.pipeline.report.tables.leaderboard import Leaderboard

_MAX_FACTOR = 10  # the colour scale ends at this many times the best median
_ROW_HEIGHT = 0.17  # inches
_MIN_ROWS = 12  # The map is at least this many rows high, so that the colour bar's label fits.
_CHARACTER_WIDTH = 0.065  # inches
_MAX_FULL_SIZE_LABELS = 20  # More conditions than this get smaller labels.


def plot_leaderboard(board: Leaderboard) -> NamedFigure | None:
    """Draw the heat map. Return None if ratios of the metric have no meaning, as when it has negative values."""
    sample = board.sample
    if not sample.has_ratios:
        return None
    cells = np.ix_(board.order, board.conditions)
    factors = sample.factors_from_the_best(sample.sign * board.comparison.medians)[cells]
    # A median is +∞ if at least half of the runs failed. Such a square gets the worst colour.
    factors = np.where(np.isposinf(board.comparison.medians[cells]), _MAX_FACTOR, factors)
    labels = [", ".join(board.baseline.row_entries(sample.runs.conditions[each])) for each in board.conditions]
    height = _ROW_HEIGHT * max(len(board.order), _MIN_ROWS) + _CHARACTER_WIDTH * max(map(len, labels))
    figure, (panel,) = create_panels([""], height=height)
    image = panel.imshow(factors, aspect="auto", origin="upper", norm=LogNorm(1, _MAX_FACTOR), cmap="viridis_r")
    mark_unbeaten(panel, board.comparison.verdicts[cells] != "", axis=0)
    panel.set_yticks(range(len(board.order)), [board.names[each] for each in board.order])
    panel.set_xticks(
        range(len(labels)), labels, rotation=90, fontsize="x-small" if len(labels) > _MAX_FULL_SIZE_LABELS else None
    )
    panel.set_xlabel(", ".join(board.baseline.headings(sample.runs.sweep.condition_axes)))
    panel.grid(False)
    set_log_scale(figure.colorbar(image, ax=panel, label="factor from the best median", extend="max").ax.yaxis)
    caption = (
        f"How many times worse each method's median {metric_name(sample.metric)} is than the best median. The methods "
        "are in order of mean rank. A star marks the best method in a condition, if these trials settle it. Otherwise, "
        "dots mark the methods that may be the best."
    )
    return NamedFigure("leaderboard", figure, caption)
