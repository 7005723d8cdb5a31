"""The `report` command, which writes a study's tables, figures and HTML page, and prints the main tables."""

import dataclasses
import logging
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import xarray as xr

from drapsweep.pipeline.analysis import describe
from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.display_names import showing_units
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.analysis.selection import order_algorithms
from drapsweep.pipeline.api.report_arguments import parse_report_keys
from drapsweep.pipeline.api.result import CommandResult
from drapsweep.pipeline.api.selection import open_selection
from drapsweep.pipeline.config.parse.python_arguments import Overrides
from drapsweep.pipeline.encoding import decode_escaped_bytes
from drapsweep.pipeline.report.conclusion import format_conclusion
from drapsweep.pipeline.report.folder import (
    add_label_column,
    add_label_to_title,
    format_title,
    render_latex,
    report_tables,
    write_folder,
)
from drapsweep.pipeline.report.run_summary import interval_tables, with_answers
from drapsweep.pipeline.report.sections import speed_table
from drapsweep.pipeline.report.tables import formats, listings
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.report.tables.pivot import PivotLayout
from drapsweep.pipeline.store.formats import read_sweep
from drapsweep.solver.errors import InputError

log = logging.getLogger(__name__)

_RENDERERS = {"terminal": formats.to_terminal, "markdown": formats.to_markdown, "latex": render_latex}


@dataclass(frozen=True, repr=False, eq=False)
class StudyReport(CommandResult):
    """A study's report. It can be used wherever a path is expected, and then stands for its HTML page.

    Attributes:
        page: the path of report.html, or None if there was no folder to write in. Each table and figure is also a
            file in the same folder.
        summary: the rows of summary.csv.
        answers: the rows of answers.csv, with the method to use in each condition. After `find`, they are those of
            limit.csv.
    """

    page: Path | None
    summary: pd.DataFrame
    answers: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)

    def __fspath__(self) -> str:
        if self.page is None:
            raise InputError("The report has no page: name a folder for it with output=.")
        return str(self.page)


def _tables_to_print(analysis: MetricAnalysis, tables: dict[str, Table]) -> list[Table]:
    """Return the tables to print: the summary with the warnings, and then the report's other tables that are short."""
    if analysis.limits:
        return [tables["limit"]]
    if "each_at_its_best" in tables and analysis.tuned_winners:
        names = ("each_at_its_best", "cost", "pairs_at_best")
        return [tables[name] for name in names if name in tables]
    if analysis.landscape:
        return list(interval_tables(analysis, analysis.landscape))
    summary = listings.summary_table(analysis.frame, analysis.sample, listings.ACCURACY_COLUMNS)
    others = dict(tables)
    if "speed" in others:
        others["speed"] = speed_table(analysis, listings.MAX_PRINTED_ROWS)
    for name in ("answers", "summary", "methods"):
        others.pop(name, None)
    short = [table for table in others.values() if 0 < len(table.rows) <= listings.MAX_PRINTED_ROWS]
    return [summary, *(dataclasses.replace(table, warnings=()) for table in short)]


def write_report(study: Overrides | xr.Dataset, overrides: Overrides = ()) -> StudyReport:
    """Write a study's tables, figures and page into report/ in its folder, as `drapsweep report` does.

    Args:
        study: anything that `open_study` takes or returns, including a selection from a dataset or a join of several.
            It may also be all the command's arguments, or a mapping of its keys with the study's folder under `output`.
        overrides: the command's keys, as command-line arguments or a mapping. They are the keys of
            `drapsweep report`, such as `metric`, `columns` and `style`, and any swept key with the values to keep.
            `output` names another folder for the files. A selection gets its own folder inside report/. If there is
            no folder to write in, the tables are returned and no files are written.
    """
    selection = open_selection("report", study, overrides)
    runs = selection.runs
    request = parse_report_keys(selection.command_settings, read_sweep(runs.dataset.attrs), runs.provenance)
    options = request.options
    if request.order or options.unit != runs.unit:
        runs = Runs(order_algorithms(runs.dataset, request.order) if request.order else runs.dataset, str(options.unit))
    pivot = PivotLayout.from_options(options.rows, options.columns, runs.sweep)
    sample = Sample.from_runs(runs, options.metric)
    threshold = (
        sample.remembered_threshold() if request.threshold is None else sample.convert_threshold(request.threshold)
    )
    frame = describe.full_summary(sample, sample.convert_threshold(None) if threshold is None else threshold)
    analysis = MetricAnalysis(sample, frame, threshold)
    page = None
    with request.style.applied(), showing_units(runs.sweep, runs.unit):
        pivot_table = pivot.build_table(analysis)
        if folder := selection.own_report_folder:
            command = selection.arguments.command
            tables = write_folder(folder, analysis, pivot_table, command, selection.name, selection.selected)
            page = folder / "report.html"
            log.info(f"The report is written, with a file for each table and figure beside it. Open {page}")
        else:
            tables = report_tables(analysis, pivot_table)
            log.warning(selection.no_files_warning)
        label = decode_escaped_bytes(runs.provenance.label)
        if options.format != "csv":
            first, *others = (
                [pivot_table] if pivot_table else with_answers(_tables_to_print(analysis, tables), analysis)
            )
            first = add_label_to_title(first, format_title(label, selection.selected))
            text = formats.render_tables(_RENDERERS[options.format], [first, *others])
            if options.format == "terminal" and not pivot_table:
                text += format_conclusion(analysis, selection.selected)
        else:
            frame = pivot_table.to_frame() if pivot_table and pivot.across else add_label_column(analysis.frame, label)
            text = formats.to_csv(frame)
    return StudyReport(
        text.removesuffix("\n"), page, analysis.frame, tables["limit" if analysis.limits else "answers"].to_frame()
    )
