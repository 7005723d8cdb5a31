"""A study's report folder: the page, and each table and figure as files of its own."""

import dataclasses
from pathlib import Path

import pandas as pd

from drapsweep.pipeline.report.figures import plates
from drapsweep.pipeline.report.findings import findings
from drapsweep.pipeline.report.page import write_page
from drapsweep.pipeline.report.style import drawing, saved
from drapsweep.pipeline.store.attributes import Provenance
from drapsweep.pipeline.store.files import write_atomically
from drapsweep.pipeline.summary import formats, pairs, tables
from drapsweep.pipeline.summary.formats import Table
from drapsweep.pipeline.summary.histories import STEADY_ITERATIONS
from drapsweep.pipeline.summary.names import metric_name
from drapsweep.pipeline.summary.sample import Sample

_PAGE_ROWS = 300
_MANIFEST = ".written"


def labelled(frame: pd.DataFrame, label: str) -> pd.DataFrame:
    if not label:
        return frame
    return frame.assign(label=label)


def titled(table: Table, label: str) -> Table:
    return dataclasses.replace(table, title=": ".join(filter(None, [label, table.title])))


def standard_tables(frame: pd.DataFrame, sample: Sample, most: int) -> dict[str, Table]:
    side = "under" if sample.sign > 0 else "over"
    note = (
        f"Success: a final {metric_name(sample.metric)} {side} {frame['threshold'].max():g}. To threshold: the median "
        f"run's first recorded iteration {side} it. Stability: the median run's standard deviation of the field error "
        f"over the last {STEADY_ITERATIONS} iterations before the polish; lower is steadier."
    )
    return {
        "summary": tables.comparison(frame, sample, tables.ACCURACY, most=most),
        "speed": tables.comparison(frame, sample, tables.CONVERGENCE, "Success, speed and stability", note, most),
    }


def _remove_outdated(folder: Path, written: list[str]) -> None:
    """Of an earlier report's files, those that this one did not write again. The user's own stay."""
    manifest = folder / _MANIFEST
    earlier = manifest.read_text("utf-8", "replace").splitlines() if manifest.exists() else []
    for path in folder.iterdir():
        if path.name in earlier and path.name not in written:
            path.unlink()
    write_atomically(manifest, "\n".join(written).encode())


def write_folder(
    folder: Path, frame: pd.DataFrame, sample: Sample, chosen: Table | None, command: str
) -> dict[str, Table]:
    """Returns the tables by name. `chosen` takes the place of the usual summary table."""
    attributes = sample.runs.dataset.attrs
    sweep = sample.runs.sweep
    provenance = Provenance.of(attributes)
    label = provenance.label
    paired = pairs.pair_table(sample)
    shown = standard_tables(frame, sample, _PAGE_ROWS)
    if chosen:
        shown["summary"] = chosen
    shown |= tables.conclusions(frame, sample)
    if "pairs_at_best" not in shown:
        shown["pairs"] = tables.paired(paired, sweep, _PAGE_ROWS)
    shown = {name: table for name, table in shown.items() if table.rows or name == "summary"}
    texts = {"summary.csv": formats.csv(labelled(frame, label)), "pairs.csv": formats.csv(labelled(paired, label))}
    for name, table in shown.items():
        texts[f"{name}.md"] = formats.markdown(titled(table, label))
        texts[f"{name}.tex"] = formats.latex(titled(table, label))
    for name, text in texts.items():
        write_atomically(folder / name, text.encode(errors="replace"))
    with drawing():
        figures = [saved(plate, folder) for plate in plates(sample)]
    write_page(
        folder / "report.html",
        "study.html",
        title=label or folder.absolute().parent.name,
        findings=findings(frame, sample),
        tables=shown.values(),
        figures=figures,
        commands=[*dict.fromkeys(each.command for each in provenance.invocations), command],
        config=attributes["config"],
        versions=attributes["versions"],
    )
    _remove_outdated(
        folder, [*texts, *(f"{figure['name']}.{suffix}" for figure in figures for suffix in ("pdf", "png"))]
    )
    return shown
