"""A study's report folder: the page, and each table and figure as files of its own."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from drapsweep.pipeline.analysis.analysis import Analysis
from drapsweep.pipeline.analysis.pairs import method_pairs
from drapsweep.pipeline.analysis.sets import DiversitySets, pairs_are_of_sets
from drapsweep.pipeline.config.checks.undersampling import undersampled
from drapsweep.pipeline.config.study_file import with_rule
from drapsweep.pipeline.encoding import decode_escaped_bytes
from drapsweep.pipeline.report import findings
from drapsweep.pipeline.report.figures.style import drawing, saved
from drapsweep.pipeline.report.page import write_page
from drapsweep.pipeline.report.sections import Section, sections
from drapsweep.pipeline.report.tables import formats, listings
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.store.files import remove, write_atomically
from drapsweep.pipeline.worker.components import Attachments

_MANIFEST = ".written"


def labelled(frame: pd.DataFrame, label: str) -> pd.DataFrame:
    if not label:
        return frame
    return frame.assign(label=label)


def titled(table: Table, label: str) -> Table:
    return dataclasses.replace(table, title=": ".join(filter(None, [label, table.title])))


def _remove_outdated(folder: Path, written: list[str]) -> None:
    """Of an earlier report's files, those that this one did not write again. The user's own stay."""
    manifest = folder / _MANIFEST
    earlier = manifest.read_text("utf-8", "replace").splitlines() if manifest.exists() else []
    for path in folder.iterdir():
        if path.name in earlier and path.name not in written:
            remove(path)
    write_atomically(manifest, "\n".join(written).encode())


def _frames(analysis: Analysis) -> dict[str, pd.DataFrame]:
    """What goes into CSV files, by their names."""
    sample = analysis.sample
    frames = {"summary": analysis.frame}
    if analysis.sets:
        frames["diversity_pairs"] = DiversitySets(sample).pair_table()
    frames["pairs"] = frames["diversity_pairs"] if analysis.sets and pairs_are_of_sets(sample) else method_pairs(sample)
    if analysis.landscape and analysis.landscape.is_judged:
        frames["candidates"] = analysis.landscape.frame.rename(columns={"typical": "median"})
    if analysis.has_estimates:
        frames["zernike"] = analysis.estimates.by_term()
    return frames


def _sections(analysis: Analysis, chosen: Table | None, pairs: pd.DataFrame) -> Iterator[Section]:
    summary = chosen or listings.summary(analysis.frame, analysis.sample, listings.ACCURACY, listings.PAGE_ROWS)
    return sections(analysis, summary, pairs)


def report_tables(analysis: Analysis, chosen: Table | None) -> dict[str, Table]:
    """What `write_folder` returns, with nothing written."""
    with drawing():
        found = _sections(analysis, chosen, _frames(analysis)["pairs"])
        return {name: table for section in found for name, table in section.tables.items()}


def write_folder(folder: Path, analysis: Analysis, chosen: Table | None, command: str, name: str) -> dict[str, Table]:
    """Returns the tables by name. `chosen` takes the place of the usual summary table; `name` is the study's."""
    sample = analysis.sample
    attributes = sample.runs.dataset.attrs
    provenance = sample.runs.provenance
    label = decode_escaped_bytes(provenance.label)
    frames = _frames(analysis)
    shown: dict[str, Table] = {}
    parts = []
    figures = []
    with drawing():
        for section in _sections(analysis, chosen, frames["pairs"]):
            drawn = [saved(plate, folder) for plate in section.plates]
            parts.append((dataclasses.replace(section, plates=[]), drawn))
            figures += drawn
            shown |= section.tables
    texts = {f"{stem}.csv": formats.csv(labelled(frame, label)) for stem, frame in frames.items()}
    for stem, table in shown.items():
        texts[f"{stem}.md"] = formats.markdown(titled(table, label))
        texts[f"{stem}.tex"] = formats.latex(titled(table, label))
    for file, text in texts.items():
        write_atomically(folder / file, text.encode(errors="replace"))
    write_page(
        folder / "report.html",
        "study.html",
        title=label or name,
        progress=findings.progress(sample),
        warnings=undersampled(sample.runs.sweep, Attachments()),
        sections=parts,
        commands=[*dict.fromkeys(each.command for each in provenance.invocations), command],
        config=with_rule(attributes["config"], provenance.stop),
        versions=attributes["versions"],
    )
    pictures = [f"{figure['name']}.{suffix}" for figure in figures for suffix in ("pdf", "png")]
    _remove_outdated(folder, [*texts, *pictures])
    return shown
