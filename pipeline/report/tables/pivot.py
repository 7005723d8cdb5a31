"""The pivot table that a user lays out with `rows=` and `columns=`.

An axis is a swept key, and a statistic is a column of the summary, such as the median. Axes are zipped if their values
change together, instead of forming a grid.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis import describe
from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.display_names import (
    capitalise,
    key_title,
    label_name,
    metric_name,
    metric_title,
    value_name,
)
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.analysis.selection import find_axis
from drapsweep.pipeline.number_format import MISSING
from drapsweep.pipeline.report.tables import listings
from drapsweep.pipeline.report.tables.columns import COLUMNS, STATISTICS, Row, TableColumn
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.report.tables.topic_tables import leading_values_note
from drapsweep.pipeline.stats.comparison import BEST, TIED, TRADE_OFF
from drapsweep.pipeline.study.keys import POINT, canonical_key, dimension_name
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import axis_labels
from drapsweep.solver.errors import InputError, format_suggestion

_TUNED = "tuned"  # the statistic that stands for each algorithm's leading parameter values
_MARKS = {BEST: " *", TIED: " =", TRADE_OFF: " ~"}


def _parse_names(key: str, text: str, sweep: Sweep, statistics: Collection[str] = ()) -> tuple[list[str], list[str]]:
    """Return the axes and the statistics in the `text` of rows= or columns=, such as "noise.snr_db,median"."""
    axes = []
    columns = []
    for name in (canonical_key(word.strip(" '\"")) for word in text.strip("[]").split(",") if word.strip()):
        if axis := find_axis(sweep, name):
            axes.append(axis)
        elif name == POINT and sweep.zipped:
            axes += sweep.zipped
        elif name in statistics:
            columns.append(STATISTICS.get(name, name))
        elif name != "algorithm":  # the algorithm has a column even if it is not swept, so it may always be named
            hint = format_suggestion(name, [*sweep.axes, *statistics])
            raise InputError(f"{key}={text} names {name}, which the study does not sweep. {hint}")
    return list(dict.fromkeys(axes)), list(dict.fromkeys(columns))


def _sort_by_axes(frame: pd.DataFrame, sweep: Sweep, axes: list[str]) -> pd.DataFrame:
    """Return the frame sorted by the axes, with the values of each axis in the study's own order."""
    if not axes:
        return frame
    positions = [
        pd.Index(axis_labels(sweep.values(key))).get_indexer(frame[dimension_name(key)]) for key in reversed(axes)
    ]
    return frame.iloc[np.lexsort(positions)]  # np.lexsort sorts by its last key first, hence `reversed`


def _format_marks(row: Row) -> str:
    """Return the text that follows a cell's number: the mark for its verdict, and its count of failed runs."""
    marks = _MARKS.get(row["verdict"], "")
    if row["failed"]:
        marks += f" ({row['failed']} failed)"
    return marks


def _value_column(key: str) -> TableColumn:
    return TableColumn(key_title(key), lambda row: value_name(row[dimension_name(key)]))


def _tuned_rows(analysis: MetricAnalysis, tuned: list[str]) -> tuple[pd.DataFrame, str]:
    """Return the summary of each algorithm at its leading values of the `tuned` keys, and a note that says so."""
    if winners := analysis.tuned_winners:
        frame = describe.full_summary(winners.sample, analysis.threshold)
        return frame, "Each algorithm was tuned separately, and is scored on the fresh trials."
    frame = listings.at_leading_values(analysis.frame, analysis.sample, tuned)
    return frame, f"{leading_values_note(tuned)} The same trials chose and scored it."


@dataclass(frozen=True)
class PivotLayout:
    """The layout of a pivot table: the axes that go down and across it, and the statistics that it shows.

    Nothing is averaged over. An axis that the user did not name goes down the table, unless it is zipped with an axis
    that goes across. With the statistic "tuned", each algorithm appears only at its leading parameter values.
    """

    down: list[str]
    across: list[str]
    statistics: list[str]

    @classmethod
    def from_options(cls, rows: str, columns: str, sweep: Sweep) -> "PivotLayout":
        """Build the layout from the values of rows= and columns=."""
        down, _ = _parse_names("rows", rows, sweep)
        across, statistics = _parse_names("columns", columns, sweep, [*STATISTICS, _TUNED])
        if both := set(down) & set(across):
            raise InputError(f"{both.pop()} is in both rows and columns: keep it in one.")
        across += [key for key in sweep.with_zipped_partners(across) if key not in down + across]
        return cls(down, across, statistics)

    def build_table(self, analysis: MetricAnalysis) -> Table | None:
        """Return the summary in this layout, or None if the user named no axis or statistic."""
        if not (self.down or self.across or self.statistics):
            return None
        frame, sample = analysis.frame, analysis.sample
        statistics = [name for name in self.statistics if name != _TUNED]
        for name in statistics:
            if name not in frame:
                raise InputError(
                    f"columns={name} is not among this study's results: "
                    "it needs bound=true, refine=true, spectral_gap=true or a stopping rule, or another metric."
                )
        sweep = sample.runs.sweep
        tuned, notes = [], []
        if _TUNED in self.statistics:
            tuned = self._tuned_keys(analysis)
            frame, note = _tuned_rows(analysis, tuned)
            notes.append(note)
        down = self.down + [key for key in listings.all_axes(sweep) if key not in self.down + self.across + tuned]
        frame = _sort_by_axes(frame, sweep, down)
        if self.across:
            columns = [COLUMNS[name] for name in statistics or ["mean"]] + list(map(_value_column, tuned))
            table = self._build_cross_table(frame, sample, down, columns)
        else:
            names = statistics or listings.informative_columns(frame, sample, listings.ACCURACY_COLUMNS)
            if frame["failed"].any():
                names = list(dict.fromkeys([*names, "failed"]))
            legends = {"far_off": listings.FAR_OFF_LEGEND, "verdict": listings.verdicts_note(frame, sample)}
            note = " ".join(legends[name] for name in names if name in legends)
            title = capitalise(metric_title(sample.metric))
            table = listings.build_table(frame, sweep, down + tuned, names, title, note, len(frame))
        table = dataclasses.replace(table, note=" ".join([*notes, table.note]).strip())
        table = listings.add_warnings(table, analysis.frame, sample)
        return dataclasses.replace(table, for_paper=table)

    def _tuned_keys(self, analysis: MetricAnalysis) -> list[str]:
        """Return the keys whose leading values "tuned" stands for. Raise InputError if there are none to choose."""
        runs = analysis.runs
        axes = analysis.contenders.axes
        tuned = [key for key in runs.with_zipped_axes([*runs.tunable_parameters, *runs.sweep.intervals]) if key in axes]
        if not tuned:
            raise InputError(
                f"columns={_TUNED} needs a swept parameter, such as relaxation, and the study has none: leave it out."
            )
        if named := [key for key in tuned if key in self.down + self.across]:
            raise InputError(f"columns={_TUNED} chooses {named[0]}, so it cannot be in rows or columns too: keep one.")
        return tuned

    def _headings(self, row: Row, columns: list[TableColumn]) -> list[str]:
        """Return the headings of the columns that a row of the summary goes into, one for each statistic."""
        label = label_name(listings.row_label(row, self.across)) or "any"
        if len(columns) == 1:
            return [label]
        return [f"{label}, {column.heading}" for column in columns]

    def _build_cross_table(
        self, frame: pd.DataFrame, sample: Sample, down: list[str], columns: list[TableColumn]
    ) -> Table:
        """Return the table for a layout that has axes across it, with the verdicts as marks beside the numbers."""
        sweep = sample.runs.sweep
        labels = {}
        cells: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
        for row in listings.to_rows(frame):
            texts = [column.text(row) for column in columns]
            texts[0] += _format_marks(row)
            label = tuple(value_name(row[dimension_name(key)]) for key in down)
            labels[label] = listings.row_label(row, down)
            cells[label].update(zip(self._headings(row, columns), texts, strict=True))
        left_to_right = listings.to_rows(_sort_by_axes(frame, sweep, self.across))
        headings = list(dict.fromkeys(heading for row in left_to_right for heading in self._headings(row, columns)))
        body = [[*label, *(line.get(heading, MISSING) for heading in headings)] for label, line in cells.items()]
        title = f"{capitalise(metric_title(sample.metric))}: {', '.join(column.heading for column in columns)}"
        note = listings.VERDICTS_LEGEND
        for verdict, mark in _MARKS.items():
            note = note.replace(f"“{verdict}”", f"“{mark.strip()}”")
        note = f"The marks are verdicts on the {metric_name(sample.metric)}. {note}"
        return Table(title, [*map(key_title, down), *headings], body, len(down), note, row_labels=list(labels.values()))
