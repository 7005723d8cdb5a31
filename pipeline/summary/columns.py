"""The columns that a table can show, each made from a row of a summary."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from drapsweep.pipeline.summary.digits import MISSING, percent, plain, plus_minus, rounded, whole, with_interval

Row = dict[str, Any]

_LEAST_PROBABILITY = 0.001  # that is shown
_MOST_TRIALS = 1e6


class Column(NamedTuple):
    heading: str
    text: Callable[[Row], str]


def _quantile(name: str) -> Callable[[Row], str]:
    return lambda row: rounded(row[name], 4 * row["mcse"])  # a quantile is less certain than the mean


def _success(row: Row) -> str:
    return f"{percent(row['success'])} [{percent(row['success_low'])}, {percent(row['success_high'])}]"


def _reached(row: Row) -> str:
    if math.isinf(row["iterations_to_threshold"]):
        return "never"
    return whole(row["iterations_to_threshold"])


def _tied(row: Row) -> str:
    low = row["tied_low"]
    high = row["tied_high"]
    if math.isnan(low):
        return MISSING
    if low == high:
        return "no other"
    return f"{low:g} to {high:g}"


def _probability(row: Row) -> str:
    if row["p_holm"] < _LEAST_PROBABILITY:
        return f"<{_LEAST_PROBABILITY}"
    return plain(row["p_holm"], 2)


def _trials_needed(row: Row) -> str:
    if row["trials_needed"] > _MOST_TRIALS:
        return ">1e6"
    return whole(row["trials_needed"])


# By the name of the summary's column that each needs.
COLUMNS = {
    "n": Column("runs", lambda row: whole(row["n"])),
    "failed": Column("failed", lambda row: whole(row["failed"])),
    "mean": Column("mean ± MCSE", lambda row: plus_minus(row["mean"], row["mcse"])),
    "median": Column("median", _quantile("median")),
    "median_low": Column(
        "median [95% CI]", lambda row: with_interval(row["median"], row["median_low"], row["median_high"])
    ),
    **{name: Column(f"{name[1:]}%", _quantile(name)) for name in ("q10", "q25", "q75", "q90")},
    "worst": Column("worst", _quantile("worst")),
    "success": Column("success [95% CI]", _success),
    "iterations_to_threshold": Column("to threshold", _reached),
    "stability": Column("stability", lambda row: plain(row["stability"], 2)),
    "bound": Column("bound", lambda row: plain(row["bound"])),
    "bound_ratio": Column("× bound", lambda row: plain(row["bound_ratio"])),
    "flagged": Column("flagged", lambda row: whole(row["flagged"])),
    "spectral_gap": Column("σ₂", lambda row: plain(row["spectral_gap"])),
    "predicted_relaxation": Column("predicted best λ", lambda row: plain(row["predicted_relaxation"], 2)),
    "predicted_rate": Column("predicted rate", lambda row: plain(row["predicted_rate"])),
    "observed_rate": Column("observed rate", lambda row: plain(row["observed_rate"])),
    "seconds": Column("time (s)", lambda row: plain(row["seconds"], 2)),
    "verdict": Column("verdict", lambda row: row["verdict"]),
    "tied_low": Column("tied with it", _tied),
    "difference": Column(
        "a − b [95% CI]", lambda row: with_interval(row["difference"], row["difference_low"], row["difference_high"])
    ),
    "win_rate": Column("a wins", lambda row: percent(row["win_rate"])),
    "p_holm": Column("p (Holm)", _probability),
    "better": Column("better", lambda row: row["better"]),
    "trials_needed": Column("trials to settle", _trials_needed),
    "ranks": Column("rank", lambda row: row["ranks"]),
}

# What a user may ask for in `columns=`.
STATISTICS = {name: name for name in list(COLUMNS)[: list(COLUMNS).index("verdict") + 1] if name != "median_low"} | {
    "median": "median_low",
    "runs": "n",
    "time": "seconds",
}
