"""A study's report."""

import dataclasses
import logging
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import xarray as xr

from drapsweep.pipeline.analysis import describe
from drapsweep.pipeline.analysis.analysis import Analysis
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.api.printed import Printed
from drapsweep.pipeline.api.stored import select
from drapsweep.pipeline.commands import ReportOptions
from drapsweep.pipeline.config.parse.arguments import Setting
from drapsweep.pipeline.config.parse.coercion import coerce
from drapsweep.pipeline.config.parse.mappings import Overrides
from drapsweep.pipeline.config.parse.overrides import free_text
from drapsweep.pipeline.encoding import decode_escaped_bytes
from drapsweep.pipeline.report.closing import conclusion
from drapsweep.pipeline.report.glance import over_intervals
from drapsweep.pipeline.report.sections import speed_table
from drapsweep.pipeline.report.study import labelled, report_tables, titled, write_folder
from drapsweep.pipeline.report.tables import formats, listings
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.report.tables.pivot import Pivot
from drapsweep.pipeline.study import keys
from drapsweep.solver.errors import InputError

log = logging.getLogger(__name__)

_RENDERERS = {"terminal": formats.terminal, "markdown": formats.markdown, "latex": formats.latex}
_FORMAT_NAMES = {"md": "markdown", "tex": "latex"}


@dataclass(frozen=True, repr=False, eq=False)
class Report(Printed):
    """A study's report. It serves as the path of its page.

    Attributes:
        page: report.html, with each table and figure as a file beside it; None if none could be written.
        summary: the rows of summary.csv.
    """

    page: Path | None
    summary: pd.DataFrame

    def __fspath__(self) -> str:
        if self.page is None:
            raise InputError("The report has no page: name a folder for it with output=.")
        return str(self.page)


def _options(settings: list[Setting], metric: str) -> ReportOptions:
    """`metric` is the study's own choice."""
    declarations = keys.declarations(ReportOptions)
    values = {each.key: coerce(each.key, free_text(each.text), declarations[each.key].kind) for each in settings}
    if name := values.get("format"):
        values["format"] = _FORMAT_NAMES.get(name.lower(), name.lower())
    return keys.built(ReportOptions, {"metric": metric} | values)


def _digest(analysis: Analysis, written: dict[str, Table]) -> list[Table]:
    """The summary, and the other tables that are short enough to print."""
    if analysis.landscape:
        return list(over_intervals(analysis, analysis.landscape))
    summary = listings.summary(analysis.frame, analysis.sample, listings.ACCURACY)
    others = dict(written)
    if "speed" in others:
        others["speed"] = speed_table(analysis, listings.DIGEST_ROWS)
    del others["summary"]
    short = [table for table in others.values() if 0 < len(table.rows) <= listings.DIGEST_ROWS]
    return [summary, *(dataclasses.replace(table, warnings=()) for table in short)]


def write_report(study: Overrides | xr.Dataset, overrides: Overrides = ()) -> Report:
    """Write a study's tables, figures and page into report/ in its folder, as `drapsweep report` does.

    Args:
        study: whatever `open_study` takes or returns, also selected from or joined. Or all the command's words; or a
            mapping of its keys, with the study's folder under `output`.
        overrides: the command's keys, as words or a mapping: `metric`, `threshold`, `rows`, `columns`, `format`, swept
            keys with the values to keep, and `output`, another folder for the files. Without that, a study that has no
            folder to write in gives only its tables.
    """
    selection = select("report", study, overrides)
    provenance = selection.runs.provenance
    options = _options(selection.own, provenance.metric)
    pivot = Pivot.named(options.rows, options.columns, selection.runs.sweep)
    sample = Sample.of(selection.runs, options.metric)
    frame = describe.full_summary(sample, options.threshold)
    chosen = pivot.table(frame, sample)
    analysis = Analysis(sample, frame, options.threshold)
    page = None
    if folder := selection.report_folder:
        written = write_folder(folder, analysis, chosen, selection.words.command, selection.name)
        page = folder / "report.html"
        log.info(f"Report: {page}, with each table and figure as a file beside it.")
    else:
        written = report_tables(analysis, chosen)
        log.warning(selection.why_no_files)

    label = decode_escaped_bytes(provenance.label)
    if options.format != "csv":
        first, *others = [chosen] if chosen else _digest(analysis, written)
        text = formats.in_a_row(_RENDERERS[options.format], [titled(first, label), *others])
        if options.format == "terminal" and not chosen:
            text += conclusion(analysis)
    elif chosen and pivot.across:
        text = formats.csv(pd.DataFrame(chosen.rows, columns=chosen.header))
    else:
        text = formats.csv(labelled(frame, label))
    return Report(text.removesuffix("\n"), page, frame)
