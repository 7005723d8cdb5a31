"""The `report` command, which writes a study's tables, figures and HTML page, and prints the main tables."""

import dataclasses
import logging
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import xarray as xr

from drapsweep.pipeline.analysis import describe
from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.api.result import CommandResult
from drapsweep.pipeline.api.selection import open_selection
from drapsweep.pipeline.config.parse.arguments import Setting
from drapsweep.pipeline.config.parse.coercion import coerce
from drapsweep.pipeline.config.parse.overrides import parse_free_text
from drapsweep.pipeline.config.parse.python_arguments import Overrides
from drapsweep.pipeline.encoding import decode_escaped_bytes
from drapsweep.pipeline.report.conclusion import format_conclusion
from drapsweep.pipeline.report.folder import add_label_column, add_label_to_title, report_tables, write_folder
from drapsweep.pipeline.report.run_summary import interval_tables
from drapsweep.pipeline.report.sections import speed_table
from drapsweep.pipeline.report.tables import formats, listings
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.report.tables.latex_layout import to_latex
from drapsweep.pipeline.report.tables.pivot import PivotLayout
from drapsweep.pipeline.report_options import ReportOptions
from drapsweep.pipeline.store.provenance import Provenance
from drapsweep.pipeline.study import keys
from drapsweep.solver.errors import InputError

log = logging.getLogger(__name__)

_RENDERERS = {"terminal": formats.to_terminal, "markdown": formats.to_markdown, "latex": to_latex}
_FORMAT_NAMES = {"md": "markdown", "tex": "latex"}


@dataclass(frozen=True, repr=False, eq=False)
class StudyReport(CommandResult):
    """A study's report. It can be used wherever a path is expected, and then stands for its HTML page.

    Attributes:
        page: the path of report.html, or None if there was no folder to write in. Each table and figure is also a
            file in the same folder.
        summary: the rows of summary.csv.
    """

    page: Path | None
    summary: pd.DataFrame

    def __fspath__(self) -> str:
        if self.page is None:
            raise InputError("The report has no page: name a folder for it with output=.")
        return str(self.page)


def _parse_options(settings: list[Setting], provenance: Provenance) -> ReportOptions:
    """Return the report's options from the command's keys. The study's own metric and threshold are the defaults."""
    declarations = keys.declarations(ReportOptions)
    values = {each.key: coerce(each.key, parse_free_text(each.text), declarations[each.key].kind) for each in settings}
    if name := values.get("format"):
        values["format"] = _FORMAT_NAMES.get(name.lower(), name.lower())
    metric = values.setdefault("metric", provenance.metric)
    if (threshold := provenance.threshold_for(metric)) is not None:
        values.setdefault("threshold", threshold)
    return keys.build_options(ReportOptions, values)


def _tables_to_print(analysis: MetricAnalysis, tables: dict[str, Table]) -> list[Table]:
    """Return the tables to print: the summary with the warnings, and then the report's other tables that are short."""
    if "each_at_its_best" in tables and analysis.tuned_winners:
        names = ("each_at_its_best", "cost", "pairs_at_best")
        return [tables[name] for name in names if name in tables]
    if analysis.landscape:
        return list(interval_tables(analysis, analysis.landscape))
    summary = listings.summary_table(analysis.frame, analysis.sample, listings.ACCURACY_COLUMNS)
    others = dict(tables)
    if "speed" in others:
        others["speed"] = speed_table(analysis, listings.MAX_PRINTED_ROWS)
    del others["summary"]
    short = [table for table in others.values() if 0 < len(table.rows) <= listings.MAX_PRINTED_ROWS]
    return [summary, *(dataclasses.replace(table, warnings=()) for table in short)]


def write_report(study: Overrides | xr.Dataset, overrides: Overrides = ()) -> StudyReport:
    """Write a study's tables, figures and page into report/ in its folder, as `drapsweep report` does.

    Args:
        study: anything that `open_study` takes or returns, including a selection from a dataset or a join of several.
            It may also be all the command's arguments, or a mapping of its keys with the study's folder under `output`.
        overrides: the command's keys, as command-line arguments or a mapping. They are `metric`, `threshold`, `rows`,
            `columns`, `format` and `output`, and any swept key with the values to keep. `output` names another folder
            for the files. If there is no folder to write in, the tables are returned and no files are written.
    """
    selection = open_selection("report", study, overrides)
    provenance = selection.runs.provenance
    options = _parse_options(selection.command_settings, provenance)
    pivot = PivotLayout.from_options(options.rows, options.columns, selection.runs.sweep)
    sample = Sample.from_runs(selection.runs, options.metric)
    frame = describe.full_summary(sample, options.threshold)
    pivot_table = pivot.build_table(frame, sample)
    analysis = MetricAnalysis(sample, frame, options.threshold)
    page = None
    if folder := selection.report_folder:
        tables = write_folder(folder, analysis, pivot_table, selection.arguments.command, selection.name)
        page = folder / "report.html"
        log.info(f"The report is written, with a file for each table and figure beside it. Open {page}")
    else:
        tables = report_tables(analysis, pivot_table)
        log.warning(selection.no_files_warning)

    label = decode_escaped_bytes(provenance.label)
    if options.format != "csv":
        first, *others = [pivot_table] if pivot_table else _tables_to_print(analysis, tables)
        text = formats.render_tables(_RENDERERS[options.format], [add_label_to_title(first, label), *others])
        if options.format == "terminal" and not pivot_table:
            text += format_conclusion(analysis)
    elif pivot_table and pivot.across:
        text = formats.to_csv(pd.DataFrame(pivot_table.rows, columns=pivot_table.header))
    else:
        text = formats.to_csv(add_label_column(frame, label))
    return StudyReport(text.removesuffix("\n"), page, frame)
