"""Which rows and columns each table has."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from drapsweep.pipeline.config.keys import dimension, group_of
from drapsweep.pipeline.config.sweep import Sweep
from drapsweep.pipeline.summary import best, describe, pairs
from drapsweep.pipeline.summary.columns import COLUMNS, Row
from drapsweep.pipeline.summary.digits import MISSING
from drapsweep.pipeline.summary.formats import Table
from drapsweep.pipeline.summary.names import label_name, metric_name, value_name
from drapsweep.pipeline.summary.runs import Sample

DIGEST_ROWS = 64
BRIEF = ("n", "failed", "mean", "median", "q90", "bound_ratio", "flagged", "seconds", "verdict")
ACCURACY = ("n", "failed", "mean", "median_low", "q10", "q90", "worst", "bound_ratio", "flagged", "verdict")
CONVERGENCE = ("failed", "success", "iterations_to_threshold", "stability", "seconds")
_VERDICTS = "best: better than every other method; tied: not told from the leader (paired t-tests, Holm, 5%)."


def rows_of(frame: pd.DataFrame) -> list[Row]:
    return list(frame.to_dict("records"))


def row_name(row: Row, axes: Sequence[str], suffix: str = "") -> str:
    return label_name({key: row[dimension(key) + suffix] for key in axes})


def listing(
    frame: pd.DataFrame,
    sweep: Sweep,
    axes: Sequence[str],
    names: Sequence[str],
    title: str,
    note: str = "",
    most: int = DIGEST_ROWS,
) -> Table:
    """A row for each of the frame's first `most`. Columns that it lacks, or has no value in, are left out."""
    shown = [
        COLUMNS[name]
        for name in names
        if name in frame and (name in ("median_low", "mean") or frame[name].replace("", None).notna().any())
    ]
    rows = [
        [value_name(row[dimension(key)]) for key in axes] + [column.text(row) for column in shown]
        for row in rows_of(frame[:most])
    ]
    if len(frame) > most:
        note = f"The first {most} of {len(frame):,} rows. {note}".strip()
    if "algorithm" in sweep.fixed and set(sweep.method_axes) <= set(axes):
        axes, rows = ["algorithm", *axes], [[sweep.fixed["algorithm"], *row] for row in rows]
    return Table(title, [*axes, *(column.heading for column in shown)], rows, len(axes), note)


def _all_axes(sweep: Sweep) -> list[str]:
    return sweep.condition_axes + sweep.method_axes


def _leading(frame: pd.DataFrame, within: list[str], count: int) -> pd.DataFrame:
    """The `count` best rows in each group."""
    ranked = frame.assign(share=frame["failed"] / (frame["n"] + frame["failed"])).sort_values(
        ["share", "mean"], kind="stable"
    )
    kept = ranked.groupby(list(map(dimension, within)), dropna=False).head(count) if within else ranked.head(count)
    return frame.loc[sorted(kept.index)]


def _digest(frame: pd.DataFrame, sweep: Sweep, most: int) -> tuple[pd.DataFrame, str]:
    if len(frame) <= most:
        return frame, ""
    opening, ending = f"A digest of {len(frame):,} rows:", "`drapsweep report` writes them all to summary.csv."
    if "relaxation" in sweep.axes and len(sweep.method_axes) > 1:
        reduced = _leading(frame, [key for key in sweep.axes if key != "relaxation"], 1)
        if len(reduced) <= most:
            return reduced, f"{opening} each method at its best relaxation. {ending}"
    count = max(1, most // 2 // len(_leading(frame, sweep.condition_axes, 1)))
    return _leading(
        frame, sweep.condition_axes, count
    ), f"{opening} the best {count if count > 1 else 'method'} in each condition. {ending}"


def comparison(
    frame: pd.DataFrame,
    sample: Sample,
    names: Sequence[str] = BRIEF,
    title: str = "",
    note: str = "",
    most: int = DIGEST_ROWS,
) -> Table:
    sweep = sample.runs.sweep
    frame, digest = _digest(frame, sweep, most)
    notes = [note, _VERDICTS if "verdict" in names and frame["verdict"].any() else "", digest]
    return listing(
        frame,
        sweep,
        _all_axes(sweep),
        names,
        title or metric_name(sample.metric).capitalize(),
        " ".join(filter(None, notes)),
        most,
    )


def _in_order(frame: pd.DataFrame, axes: list[str]) -> pd.DataFrame:
    """Sorted by the axes, with each one's values in the study's own order."""
    places = [pd.factorize(frame[dimension(key)])[0] for key in reversed(axes)]
    return frame.iloc[np.lexsort(places)] if axes else frame


def _marks(row: Row) -> str:
    verdict = {"best": " *", "tied": " ="}.get(row["verdict"], "")
    return f"{verdict} ({row['failed']} failed)" if row["failed"] else verdict


def pivoted(
    frame: pd.DataFrame, sweep: Sweep, rows: list[str], across: list[str], names: Sequence[str], title: str
) -> Table:
    """Axes down and across. An axis that is named for neither goes down as well: nothing is averaged over."""
    down = rows + [key for key in _all_axes(sweep) if key not in rows + across]
    frame = _in_order(frame, down)
    if not across:
        return listing(frame, sweep, down, names, title, _VERDICTS if "verdict" in names else "", len(frame))
    cells: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for row in rows_of(frame):
        label, place = tuple(value_name(row[dimension(key)]) for key in down), row_name(row, across) or "any"
        for name in names:
            heading = f"{place}, {COLUMNS[name].heading}" if len(names) > 1 else place
            cells[label][heading] = COLUMNS[name].text(row) + (_marks(row) if name == names[0] else "")
    headings = list(dict.fromkeys(heading for line in cells.values() for heading in line))
    body = [[*label, *(line.get(heading, MISSING) for heading in headings)] for label, line in cells.items()]
    title = f"{title}: {', '.join(COLUMNS[name].heading for name in names)}"
    return Table(title, down + headings, body, len(down), _VERDICTS.replace("best:", "*:").replace("tied:", "=:"))


def paired(frame: pd.DataFrame, sweep: Sweep, most: int) -> Table:
    names = [COLUMNS[name] for name in ("n", "difference", "win_rate", "p_holm", "better", "trials_needed")]
    rows = [
        [value_name(row[dimension(key)]) for key in sweep.condition_axes]
        + [row_name(row, sweep.method_axes, side) for side in ("_a", "_b")]
        + [column.text(row) for column in names]
        for row in rows_of(frame[:most])
    ]
    header = [*sweep.condition_axes, "a", "b", *(column.heading for column in names)]
    note = (
        "Paired on the stacks that both solved. Trials to settle: "
        "for 80% power, if the observed difference is the true one."
    )
    note += f" The first {most} of {len(frame):,} pairs; pairs.csv has them all." if len(frame) > most else ""
    return Table("Paired comparisons", header, rows, len(sweep.condition_axes) + 2, note)


def _diversity_ranking(frame: pd.DataFrame, sweep: Sweep) -> Table:
    others = [dimension(key) for key in sweep.condition_axes if group_of(key) != "diversity"]
    frame = _leading(frame, sweep.condition_axes, 1)
    measures = {
        name: words for name, words in (("mean", "error"), ("bound", "bound"), ("spectral_gap", "σ₂")) if name in frame
    }
    ranks = (frame.groupby(others, dropna=False) if others else frame)[list(measures)].rank(method="min")
    frame = frame.assign(ranks=[" / ".join(map(value_name, row)) for row in ranks.to_numpy()])
    note = f"Each set with its best method. Ranks are by {' / '.join(measures.values())}; 1 is the lowest."
    return listing(
        frame,
        sweep,
        _all_axes(sweep),
        ("failed", "mean", "bound", "spectral_gap", "predicted_relaxation", "ranks"),
        "Diversity sets",
        note,
    )


def conclusions(frame: pd.DataFrame, sample: Sample) -> dict[str, Table]:
    """The tables that the study's axes and optional results call for, by the name of their files."""
    sweep, tables = sample.runs.sweep, {}
    axes = _all_axes(sweep)
    if len(sweep.axes.get("relaxation", ())) > 1:
        note = (
            "Chosen on the trials that score it, so the mean is a little optimistic. "
            "Ties are judged within the algorithm."
        )
        tables["best_relaxation"] = listing(
            best.relaxation_table(sample), sweep, axes, ("n", "failed", "mean", "tied_low"), "The best relaxation", note
        )
        if best.can_hold_out(sample) and len((held := best.held_out(sample)).methods) > 1:
            note = "The relaxation is chosen on the even trials and scored on the odd ones."
            tables["each_at_its_best"] = comparison(
                describe.summary(held), held, BRIEF, "Each method at its best", note
            )
            tables["pairs_at_best"] = paired(pairs.pair_table(held), sweep, DIGEST_ROWS)
    if any(group_of(key) == "diversity" for key in sweep.axes):
        tables["diversity"] = _diversity_ranking(frame, sweep)
    if "spectral_gap" in frame and ("observed_rate" in frame or "diversity" not in tables):
        names = ("failed", "spectral_gap", "predicted_relaxation", "predicted_rate", "observed_rate")
        tables["rates"] = comparison(
            frame,
            sample,
            names,
            "Local convergence",
            "A rate is the error's factor an iteration near a noiseless solution.",
        )
    return tables
