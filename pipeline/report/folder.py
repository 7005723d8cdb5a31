"""The writing of a study's report folder: the HTML page, the CSV files, and a file for each table and figure."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.diversity_sets import DiversitySets, compares_only_sets
from drapsweep.pipeline.analysis.pairs import method_pairs
from drapsweep.pipeline.config.checks.undersampling import undersampling_warnings
from drapsweep.pipeline.config.study_file import with_stopping_rule
from drapsweep.pipeline.encoding import decode_escaped_bytes
from drapsweep.pipeline.report import findings
from drapsweep.pipeline.report.figures.style import figure_style, save_figure
from drapsweep.pipeline.report.page import write_page
from drapsweep.pipeline.report.sections import ReportSection, build_sections
from drapsweep.pipeline.report.tables import formats, listings
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.report.tables.latex_layout import to_latex
from drapsweep.pipeline.store.files import remove, write_atomically
from drapsweep.pipeline.worker.components import Attachments

_MANIFEST = ".written"  # a file in the folder that lists the files of the latest report


def add_label_column(frame: pd.DataFrame, label: str) -> pd.DataFrame:
    """Return the frame with the study's label in a column, if the study has a label."""
    if not label:
        return frame
    return frame.assign(label=label)


def add_label_to_title(table: Table, label: str) -> Table:
    """Return the table with the study's label in front of its title, if the study has a label."""
    return dataclasses.replace(table, title=": ".join(filter(None, [label, table.title])))


def _remove_outdated(folder: Path, written_names: list[str]) -> None:
    """Remove the files of an earlier report that this report did not write again, and update the manifest.

    Files that no report wrote, such as the user's own, are kept. The manifest need not list report.html, because every
    report replaces it.
    """
    manifest = folder / _MANIFEST
    earlier = manifest.read_text("utf-8", "replace").splitlines() if manifest.exists() else []
    for path in folder.iterdir():
        if path.name in earlier and path.name not in written_names:
            remove(path)
    write_atomically(manifest, "\n".join(written_names).encode())


def _csv_frames(analysis: MetricAnalysis) -> dict[str, pd.DataFrame]:
    """Return the DataFrames to write as CSV files, by file name without the suffix."""
    sample = analysis.sample
    frames = {"summary": analysis.frame}
    if analysis.diversity_sets:
        frames["diversity_pairs"] = DiversitySets(sample).pair_table()
    if analysis.tuned_winners:
        frames["pairs"] = analysis.tuned_winners.pair_table()
    elif analysis.diversity_sets and compares_only_sets(sample):  # one method and several sets, so compare the sets
        frames["pairs"] = frames["diversity_pairs"]
    else:
        frames["pairs"] = method_pairs(sample)
    if analysis.landscape and analysis.landscape.points_are_rivals:  # a study over intervals, whose points compete
        frames["candidates"] = analysis.landscape.frame.rename(columns={"typical": "median"})
    if analysis.has_estimates:
        frames["zernike"] = analysis.estimates.term_table()
    return frames


def _report_sections(
    analysis: MetricAnalysis, pivot_table: Table | None, pairs: pd.DataFrame
) -> Iterator[ReportSection]:
    """Return the report's sections. The user's `pivot_table`, if there is one, replaces the usual summary."""
    summary = pivot_table or listings.summary_table(
        analysis.frame, analysis.sample, listings.ACCURACY_COLUMNS, listings.MAX_PAGE_ROWS
    )
    return build_sections(analysis, summary, pairs)


def report_tables(analysis: MetricAnalysis, pivot_table: Table | None) -> dict[str, Table]:
    """Return the same tables as `write_folder`, without writing any files."""
    with figure_style():  # building the sections also draws their figures, although none is saved
        built = _report_sections(analysis, pivot_table, _csv_frames(analysis)["pairs"])
        return {name: table for section in built for name, table in section.tables.items()}


def write_folder(
    folder: Path, analysis: MetricAnalysis, pivot_table: Table | None, command: str, name: str
) -> dict[str, Table]:
    """Write the report's files into the folder, and return its tables by name.

    `pivot_table` is the table that the user laid out, if any, and replaces the usual summary. `command` is the command
    that asked for the report. `name` is the study's name, which is the page's title if the study has no label.
    """
    sample = analysis.sample
    attributes = sample.runs.dataset.attrs
    provenance = sample.runs.provenance
    label = decode_escaped_bytes(provenance.label)
    frames = _csv_frames(analysis)
    tables: dict[str, Table] = {}
    page_sections = []
    figures = []
    with figure_style():
        for section in _report_sections(analysis, pivot_table, frames["pairs"]):
            drawn = [save_figure(figure, folder) for figure in section.figures]
            page_sections.append((dataclasses.replace(section, figures=[]), drawn))
            figures += drawn
            tables |= section.tables
    texts = {f"{stem}.csv": formats.to_csv(add_label_column(frame, label)) for stem, frame in frames.items()}
    for stem, table in tables.items():
        texts[f"{stem}.md"] = formats.to_markdown(add_label_to_title(table, label))
        texts[f"{stem}.tex"] = to_latex(add_label_to_title(table, label))
    for file, text in texts.items():
        write_atomically(folder / file, text.encode(errors="replace"))
    write_page(
        folder / "report.html",
        "study.html",  # the template
        title=label or name,
        progress=findings.describe_progress(sample),
        # A report loads none of the user's code or files, so the choices that need them are not checked.
        warnings=undersampling_warnings(sample.runs.sweep, Attachments()),
        sections=page_sections,
        commands=[*dict.fromkeys(each.command for each in provenance.invocations), command],
        config=with_stopping_rule(attributes["config"], provenance.stop),
        versions=attributes["versions"],
    )
    pictures = [f"{figure['name']}.{suffix}" for figure in figures for suffix in ("pdf", "png")]
    _remove_outdated(folder, [*texts, *pictures])
    return tables
