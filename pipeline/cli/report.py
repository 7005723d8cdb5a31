"""drapsweep report."""

import dataclasses
import shlex

import pandas as pd

from drapsweep.pipeline.cli import DONE
from drapsweep.pipeline.cli.arguments import path_and_keys
from drapsweep.pipeline.cli.usage import COMMANDS
from drapsweep.pipeline.config.keys import canonical
from drapsweep.pipeline.config.sweep import Sweep
from drapsweep.pipeline.config.values import coerce
from drapsweep.pipeline.messages import say
from drapsweep.pipeline.report.study import labelled, standard_tables, write_report
from drapsweep.pipeline.store.dataset import open_dataset
from drapsweep.pipeline.store.folder import find_store
from drapsweep.pipeline.summary import describe, formats, tables
from drapsweep.pipeline.summary.columns import STATISTICS
from drapsweep.pipeline.summary.names import metric_name
from drapsweep.pipeline.summary.runs import Runs
from drapsweep.pipeline.summary.selection import axis_named, selected
from drapsweep.solver.errors import InputError, check_choice, suggestion

_RENDERERS = {"terminal": formats.terminal, "markdown": formats.markdown, "latex": formats.latex}


def _named(key: str, text: str, sweep: Sweep, statistics: dict[str, str]) -> tuple[list[str], list[str]]:
    """The axes and the statistics in a list of names."""
    axes, columns = [], []
    for name in dict.fromkeys(canonical(word) for word in text.strip("[]").split(",") if word.strip()):
        if axis := axis_named(sweep, name):
            axes.append(axis)
        elif name in statistics:
            columns.append(statistics[name])
        elif name != "algorithm":  # which heads the rows even if it is not swept
            raise InputError(
                f"{key}={text} names {name}, which the study does not sweep. "
                f"{suggestion(name, [*sweep.axes, *statistics])}"
            )
    return axes, columns


def _check_held(frame: pd.DataFrame, columns: list[str]) -> None:
    for name in columns:
        if name not in frame:
            raise InputError(
                f"columns={name} is not among this study's results: "
                "it needs bound=true, refine=true or spectral_gap=true, or another metric."
            )


def main(words: list[str]) -> int:
    folder, keys = path_and_keys("report", words)
    own = COMMANDS["report"].keys
    options = {key: keys.pop(key) for key in own if key in keys}
    form = options.get("format", "terminal").lower()
    form = {"md": "markdown", "tex": "latex"}.get(form, form)
    check_choice("format", form, [*_RENDERERS, "csv"])
    metric, threshold = (
        options.get("metric", "phase_error"),
        coerce("threshold", options.get("threshold", describe.THRESHOLD), float),
    )
    runs = Runs(selected(open_dataset(folder, load=False), keys, own))
    rows, _ = _named("rows", options.get("rows", ""), runs.sweep, {})
    across, columns = _named("columns", options.get("columns", ""), runs.sweep, STATISTICS)
    if both := set(rows) & set(across):
        raise InputError(f"{both.pop()} is in both rows and columns: keep it in one.")
    frame, sample = describe.full_summary(runs, metric, threshold), runs.sample(metric)
    _check_held(frame, columns)
    chosen = None
    if rows or across or columns:
        names = columns or (["mean"] if across else tables.ACCURACY)
        names = names if across or "failed" in names else [*names, "failed"]
        chosen = tables.pivoted(frame, runs.sweep, rows, across, names, metric_name(metric).capitalize())
    report, label = find_store(folder).parent / "report", runs.dataset.attrs.get("label", "")
    shown = write_report(report, frame, sample, chosen, shlex.join(["drapsweep", "report", *words]))
    if form == "csv":
        print(
            formats.csv(
                pd.DataFrame(chosen.rows, columns=chosen.header) if across and chosen else labelled(frame, label)
            ),
            end="",
        )
    else:
        shown |= standard_tables(frame, sample, tables.DIGEST_ROWS)
        printed = (
            [chosen]
            if chosen
            else [
                table for name, table in shown.items() if name == "summary" or 0 < len(table.rows) <= tables.DIGEST_ROWS
            ]
        )
        printed[0] = dataclasses.replace(printed[0], title=": ".join(filter(None, [label, printed[0].title])))
        print("\n".join(map(_RENDERERS[form], printed)), end="")
    say(f"Report: {report / 'report.html'}, with each table and figure as a file beside it.")
    return DONE
