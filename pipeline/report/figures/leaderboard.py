"""The leaderboard as a picture: how far each method is from the best, condition by condition."""

import numpy as np
from matplotlib.colors import LogNorm

from drapsweep.pipeline.analysis.names import metric_name
from drapsweep.pipeline.report.figures.maps import mark_unbeaten
from drapsweep.pipeline.report.figures.style import NamedFigure, logarithmic, panels
from drapsweep.pipeline.report.tables.leaderboard import Leaderboard

_WIDEST_FACTOR = 10
_ROW_HEIGHT = 0.2  # inches
_LABELS_HEIGHT = 1.0


def leaderboard(board: Leaderboard) -> NamedFigure | None:
    sample = board.sample
    if not sample.has_ratios:
        return None
    cells = np.ix_(board.order, board.conditions)
    factors = sample.factors_from_the_best(sample.sign * board.comparison.medians)[cells]
    factors = np.where(np.isposinf(board.comparison.medians[cells]), _WIDEST_FACTOR, factors)
    figure, (panel,) = panels([""], height=_LABELS_HEIGHT + _ROW_HEIGHT * len(board.conditions))
    image = panel.imshow(factors.T, aspect="auto", origin="upper", norm=LogNorm(1, _WIDEST_FACTOR), cmap="viridis_r")
    mark_unbeaten(panel, board.comparison.verdicts[cells].T != "")
    labels = [sample.runs.conditions[each] for each in board.conditions]
    panel.set_yticks(range(len(labels)), [", ".join(board.baseline.cells(label)) for label in labels])
    panel.set_ylabel(", ".join(board.baseline.headings(sample.runs.sweep.condition_axes)))
    names = [board.names[each] for each in board.order]
    panel.set_xticks(range(len(names)), names, rotation=40, ha="right", rotation_mode="anchor")
    panel.grid(False)
    logarithmic(figure.colorbar(image, ax=panel, label="factor from the best median", extend="max").ax.yaxis)
    caption = (
        f"How many times worse each method's median {metric_name(sample.metric)} is than the best one, with the "
        "methods by mean rank. A star marks a condition's best method where these trials settle it; otherwise dots "
        "mark those that may be."
    )
    return NamedFigure("leaderboard", figure, caption)
