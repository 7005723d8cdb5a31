"""The table that a user lays out with `rows=` and `columns=`."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.names import capitalised, label_name, metric_name, value_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.analysis.selection import axis_named
from drapsweep.pipeline.digits import MISSING
from drapsweep.pipeline.report.tables import listings
from drapsweep.pipeline.report.tables.columns import COLUMNS, STATISTICS, Column, Row
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.stats.comparison import BEST, TIED, TRADE_OFF
from drapsweep.pipeline.study.keys import POINT, canonical, dimension
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import coordinate
from drapsweep.solver.errors import InputError, suggestion

_MARKS = {BEST: " *", TIED: " =", TRADE_OFF: " ~"}


def _named(key: str, text: str, sweep: Sweep, statistics: Collection[str] = ()) -> tuple[list[str], list[str]]:
    """The axes and the statistics in a list of names."""
    axes = []
    columns = []
    for name in (canonical(word.strip(" '\"")) for word in text.strip("[]").split(",") if word.strip()):
        if axis := axis_named(sweep, name):
            axes.append(axis)
        elif name == POINT and sweep.zipped:
            axes += sweep.zipped
        elif name in statistics:
            columns.append(STATISTICS[name])
        elif name != "algorithm":  # which heads the rows even if it is not swept
            hint = suggestion(name, [*sweep.axes, *statistics])
            raise InputError(f"{key}={text} names {name}, which the study does not sweep. {hint}")
    return list(dict.fromkeys(axes)), list(dict.fromkeys(columns))


def _in_order(frame: pd.DataFrame, sweep: Sweep, axes: list[str]) -> pd.DataFrame:
    """Sorted by the axes, with each one's values in the study's own order."""
    if not axes:
        return frame
    places = [pd.Index(coordinate(sweep.values(key))).get_indexer(frame[dimension(key)]) for key in reversed(axes)]
    return frame.iloc[np.lexsort(places)]


def _marks(row: Row) -> str:
    marks = _MARKS.get(row["verdict"], "")
    if row["failed"]:
        marks += f" ({row['failed']} failed)"
    return marks


@dataclass(frozen=True)
class Pivot:
    """An axis that is not named goes down, or across with one zipped to it: nothing is averaged over."""

    down: list[str]
    across: list[str]
    statistics: list[str]

    @classmethod
    def named(cls, rows: str, columns: str, sweep: Sweep) -> "Pivot":
        down, _ = _named("rows", rows, sweep)
        across, statistics = _named("columns", columns, sweep, STATISTICS)
        if both := set(down) & set(across):
            raise InputError(f"{both.pop()} is in both rows and columns: keep it in one.")
        across += [key for key in sweep.with_companions(across) if key not in down + across]
        return cls(down, across, statistics)

    def table(self, frame: pd.DataFrame, sample: Sample) -> Table | None:
        """None if nothing was named."""
        if not (self.down or self.across or self.statistics):
            return None
        for name in self.statistics:
            if name not in frame:
                raise InputError(
                    f"columns={name} is not among this study's results: "
                    "it needs bound=true, refine=true, spectral_gap=true or a stopping rule, or another metric."
                )
        sweep = sample.runs.sweep
        metric = metric_name(sample.metric)
        down = self.down + [key for key in listings.all_axes(sweep) if key not in self.down + self.across]
        frame = _in_order(frame, sweep, down)
        if self.across:
            return listings.with_warnings(self._crossed(frame, sweep, down, metric), frame, sample)
        names = list(
            dict.fromkeys([*(self.statistics or listings.informative(frame, sample, listings.ACCURACY)), "failed"])
        )
        notes = {"far_off": listings.FAR_OFF_RULE, "verdict": listings.verdicts_note(frame, sample)}
        note = " ".join(notes[name] for name in names if name in notes)
        table = listings.listing(frame, sweep, down, names, capitalised(metric), note, len(frame))
        return listings.with_warnings(table, frame, sample)

    def _headings(self, row: Row, columns: list[Column]) -> list[str]:
        place = label_name(listings.row_label(row, self.across)) or "any"
        if len(columns) == 1:
            return [place]
        return [f"{place}, {column.heading}" for column in columns]

    def _crossed(self, frame: pd.DataFrame, sweep: Sweep, down: list[str], metric: str) -> Table:
        columns = [COLUMNS[name] for name in self.statistics or ["mean"]]
        cells: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
        for row in listings.rows_of(frame):
            texts = [column.text(row) for column in columns]
            texts[0] += _marks(row)
            label = tuple(value_name(row[dimension(key)]) for key in down)
            cells[label].update(zip(self._headings(row, columns), texts, strict=True))
        left_to_right = listings.rows_of(_in_order(frame, sweep, self.across))
        headings = list(dict.fromkeys(heading for row in left_to_right for heading in self._headings(row, columns)))
        body = [[*label, *(line.get(heading, MISSING) for heading in headings)] for label, line in cells.items()]
        title = f"{capitalised(metric)}: {', '.join(column.heading for column in columns)}"
        note = listings.VERDICTS
        for verdict, mark in _MARKS.items():
            note = note.replace(f"{verdict}:", f"{mark.strip()}:")
        return Table(title, down + headings, body, len(down), f"The marks are verdicts on the {metric}. {note}")
