"""The writing of a study's report folder: the HTML page, the CSV files, and a file for each table and figure."""

import dataclasses
import itertools
from pathlib import Path

import pandas as pd

from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.baseline import Baseline
from drapsweep.pipeline.analysis.diversity_sets import DiversitySets, compares_only_sets, diversity_set_axes
from drapsweep.pipeline.analysis.pairs import method_pairs
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.config.checks.undersampling import undersampling_warnings
from drapsweep.pipeline.config.parse.arguments import BEST_FILE
from drapsweep.pipeline.config.study_file import with_stopping_rule
from drapsweep.pipeline.encoding import decode_escaped_bytes
from drapsweep.pipeline.report import findings
from drapsweep.pipeline.report.figures.saving import SavedFigure, save_figure
from drapsweep.pipeline.report.figures.style import figure_style
from drapsweep.pipeline.report.page import write_page
from drapsweep.pipeline.report.sections import ReportSection, build_sections
from drapsweep.pipeline.report.tables import formats, listings
from drapsweep.pipeline.report.tables.answers import describe_setting
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.report.tables.latex_layout import to_latex
from drapsweep.pipeline.report_options import current_style
from drapsweep.pipeline.store.files import remove, write_atomically
from drapsweep.pipeline.study.units import RADIANS
from drapsweep.pipeline.worker.components import Attachments

_MANIFEST = ".written"  # a file in the folder that lists the files of the latest report
_COLUMN_WIDTH = 3.1  # inches: a column of LaTeX's two-column article, which is narrower than most journals'


def add_label_column(frame: pd.DataFrame, label: str) -> pd.DataFrame:
    """Return the frame with the study's label in a column, if the study has a label."""
    if not label:
        return frame
    return frame.assign(label=label)


def format_title(label: str, selection: list[str]) -> str:
    """Return the text that goes in front of a table's title: the study's label, and any selection."""
    parts = [label, f"Selection {' '.join(selection)}" if selection else ""]
    return ". ".join(filter(None, parts))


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


def _csv_frames(analysis: MetricAnalysis, pairs: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return the DataFrames whose CSV files hold more than any table does, by file name without the suffix."""
    sample = analysis.sample
    frames = {"summary": analysis.frame, "pairs": pairs.drop(columns="has_leader")}
    if diversity_set_axes(analysis.runs.sweep) and not analysis.runs.sweep.intervals:
        frames["diversity_pairs"] = DiversitySets(sample).pair_table()
        if compares_only_sets(sample):
            frames["pairs"] = frames["diversity_pairs"]
    if analysis.contenders.is_race and not compares_only_sets(sample):  # as `compare` gives them, on all the trials
        frames["pairs"] = method_pairs(sample)
    if analysis.landscape and analysis.landscape.points_are_rivals:  # a study over intervals, whose points compete
        frames["candidates"] = analysis.landscape.frame.rename(columns={"typical": "median"})
    if analysis.has_estimates:
        frames["zernike"] = analysis.estimates.term_table()
    return frames


def _summary_table(analysis: MetricAnalysis) -> Table:
    return listings.summary_table(analysis.frame, analysis.sample, listings.ACCURACY_COLUMNS, listings.MAX_PAGE_ROWS)


def report_tables(analysis: MetricAnalysis, pivot_table: Table | None) -> dict[str, Table]:
    """Return the same tables as `write_folder`, without writing any files."""
    pairs = analysis.contenders.pair_table(marks_leader=True)
    with figure_style():  # building the sections also draws their figures, although none is saved
        built = build_sections(analysis, pivot_table or _summary_table(analysis), pairs)
        return {name: table for section in built for name, table in section.tables.items()}


def render_latex(table: Table) -> str:
    """Render a table in LaTeX. A main table takes its form for a paper, and fits one column of a journal."""
    style = current_style()
    if table.for_paper is None:
        return to_latex(table, font_size=style.font_size)
    for_paper = dataclasses.replace(table.for_paper, title=table.title)
    return to_latex(for_paper, style.column_width or _COLUMN_WIDTH, style.font_size)


def _format_files(tables: dict[str, Table], frames: dict[str, pd.DataFrame], label: str, title: str) -> dict[str, str]:
    """Return the text of each CSV, Markdown and LaTeX file by its name. `title` goes in front of each table's own."""
    frames = {stem: table.to_frame() for stem, table in tables.items()} | frames
    if (unit := current_style().phase_unit) != RADIANS:
        frames = {stem: frame if "unit" in frame else frame.assign(phase_unit=unit) for stem, frame in frames.items()}
    texts = {f"{stem}.csv": formats.to_csv(add_label_column(frame, label)) for stem, frame in frames.items()}
    for stem, table in tables.items():
        texts[f"{stem}.md"] = formats.to_markdown(add_label_to_title(table, title))
        texts[f"{stem}.tex"] = render_latex(add_label_to_title(table, title))
    return texts


def _page_section(section: ReportSection, saved: list[SavedFigure]) -> tuple[ReportSection, list[list[SavedFigure]]]:
    """Return a section as the page shows it, and its figures in groups that share a caption.

    The tables lose their warnings, which the page gives once, under the answers.
    """
    tables = {name: dataclasses.replace(table, warnings=()) for name, table in section.tables.items()}
    groups = [list(group) for _, group in itertools.groupby(saved, lambda figure: figure.caption)]
    return dataclasses.replace(section, tables=tables, figures=[]), groups


def _config_text(runs: Runs) -> str:
    """Return a study file that repeats the runs, or "" after a search, whose choice of runs no study file repeats."""
    if runs.provenance.was_raced:
        return ""
    return with_stopping_rule(runs.dataset.attrs["config"], runs.provenance.stop)


def _best_file_link(runs: Runs, folder: Path) -> str:
    """Return the relative address of the best.yaml of `tune`, or "" unless the report is inside that file's folder."""
    if not runs.provenance.finished_search("tune") or "output" not in runs.dataset.encoding:
        return ""
    study, report = Path(runs.dataset.encoding["output"]).resolve(), folder.resolve()
    if not (report.is_relative_to(study) and (study / BEST_FILE).exists()):
        return ""
    return "../" * len(report.relative_to(study).parts) + BEST_FILE


def write_folder(
    folder: Path, analysis: MetricAnalysis, pivot_table: Table | None, command: str, name: str, selection: list[str]
) -> dict[str, Table]:
    """Write the report's files into the folder, and return its tables by name.

    `pivot_table` is the table that the user laid out, if any, and replaces the usual summary. `command` is the command
    that asked for the report. `name` is the study's name, which is the page's title if the study has no label.
    `selection` has the arguments that select these runs from the study, if they are only a part of it.
    """
    runs = analysis.runs
    label = decode_escaped_bytes(runs.provenance.label)
    pairs = analysis.contenders.pair_table(marks_leader=True)
    tables: dict[str, Table] = {}
    page_sections = []
    pictures = []
    with figure_style():
        for section in build_sections(analysis, pivot_table or _summary_table(analysis), pairs):
            page_sections.append(_page_section(section, [save_figure(figure, folder) for figure in section.figures]))
            pictures += [f"{figure.name}.{suffix}" for figure in section.figures for suffix in ("pdf", "png")]
            tables |= section.tables
    frames = _csv_frames(analysis, pairs)
    texts = _format_files(tables, frames, label, format_title(label, selection))
    for file, text in texts.items():
        write_atomically(folder / file, text.encode(errors="replace"))
    # A report loads none of the user's code or files, so the choices that need them are not checked.
    warnings = undersampling_warnings(runs.sweep, Attachments())
    warnings += tables["each_at_its_best" if analysis.tuned_winners else "summary"].warnings
    baseline = Baseline.from_sweep(runs.sweep)
    write_page(
        folder / "report.html",
        "study.html",  # the template
        analysis.contenders.condition_axes,
        title=label or name,
        selection=selection,
        setting=describe_setting(runs.sweep),
        progress=findings.describe_progress(analysis.sample),
        warnings=warnings,
        conditions=[
            (each.condition, baseline.format_label(each.condition))
            for each in ([] if analysis.limits else analysis.answers[: listings.MAX_PAGE_ROWS])
        ],
        sections=page_sections,
        commands=[*dict.fromkeys(each.command for each in runs.provenance.invocations), command],
        config=_config_text(runs),
        best_file=_best_file_link(runs, folder),
        other_files=[f"{stem}.csv" for stem in frames if stem not in tables],
        versions=runs.dataset.attrs["versions"],
    )
    _remove_outdated(folder, [*texts, *pictures])
    return tables
