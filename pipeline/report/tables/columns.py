"""The columns that a table can show, each made from a row of a summary."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from drapsweep.pipeline.analysis.names import value_range
from drapsweep.pipeline.digits import (
    MISSING,
    percent,
    percent_plus_minus,
    plain,
    plus_minus,
    rounded,
    whole,
    with_interval,
)

Row = dict[str, Any]

_LEAST_PROBABILITY = 0.001  # that is shown
_MOST_TRIALS = 1e6
_FRACTIONAL_COSTS = 100  # transforms, below which a fraction of one is shown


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


def _transforms(row: Row) -> str:
    if row["cost_unknown"]:
        return "unknown"
    if row["transforms"] < _FRACTIONAL_COSTS and row["transforms"] % 1:  # a plane is a fraction of a transform
        return plain(row["transforms"])
    return whole(row["transforms"])


def _expected_cost(row: Row) -> str:
    if math.isinf(row["expected_cost"]):
        return "never"
    if math.isnan(row["expected_cost"]):
        return MISSING
    return plus_minus(row["expected_cost"], row["expected_cost_mcse"])


def best_range(row: Row) -> str:
    """Return the values of a parameter that may be the best, such as "0.2 to 0.8"."""
    text = value_range(row["tied_low"], row["tied_high"])
    if row.get("failed_at"):
        text += f" (but every run failed at {row['failed_at']})"
    return text


def _median(name: str, heading: str) -> Column:
    return Column(heading, lambda row: plain(row[name]))


def _with_mcse(name: str, heading: str) -> Column:
    return Column(heading, lambda row: plus_minus(row[name], row[f"{name}_mcse"]))


def _with_interval(name: str, heading: str) -> Column:
    return Column(f"{heading} [95% CI]", lambda row: with_interval(row[name], row[f"{name}_low"], row[f"{name}_high"]))


def _bias(row: Row) -> str:
    if math.isnan(row["bias"]):
        return MISSING
    return f"{plus_minus(row['bias'], row['bias_mcse'])} (term {row['bias_term']})"


def crossing_text(row: Row) -> str:
    """Return a crossing with its interval, whose ends are swept values and so exact."""
    low, high = (f"{row[end]:g}".replace("inf", "∞") for end in ("crossing_low", "crossing_high"))
    if math.isfinite(row["crossing"]):
        return f"{rounded(row['crossing'], row['crossing_high'] - row['crossing_low'])} [{low}, {high}]"
    if row["crossing"] > 0:
        return f"over {row['last']:g} [{low}, {high}]"
    if row["crossing"] < 0:
        return f"under {row['first']:g} [{low}, {high}]"
    return f"none between {row['first']:g} and {row['last']:g}"


def _probability(row: Row) -> str:
    if row["p_holm"] < _LEAST_PROBABILITY:
        return f"<{_LEAST_PROBABILITY}"
    return plain(row["p_holm"], 2)


def _trials_needed(row: Row) -> str:
    if row["trials_needed"] > _MOST_TRIALS:
        return ">1e6"
    return whole(row["trials_needed"])


# Each by the name of the frame's column that it needs.
_OF_THE_SUMMARY = {
    "n": Column("runs", lambda row: whole(row["n"])),
    "failed": Column("failed", lambda row: whole(row["failed"])),
    "missing": Column("missing", lambda row: whole(row["missing"])),
    "mean": Column("mean ± MCSE", lambda row: plus_minus(row["mean"], row["mcse"])),
    "median": Column("median", _quantile("median")),
    "median_low": _with_interval("median", "median"),
    **{name: Column(f"{name[1:]}%", _quantile(name)) for name in ("q10", "q25", "q75", "q90")},
    "worst": Column("worst", _quantile("worst")),
    "far_off": Column("far off", lambda row: whole(row["far_off"])),
    "fit_failed": Column("fit failed", lambda row: whole(row["fit_failed"])),
    "phase_error": _median("phase_error", "phase error"),
    "unpolished_phase_error": _median("unpolished_phase_error", "unpolished phase error"),
    "wavefront_error": _median("wavefront_error", "wavefront error"),
    "unpolished_wavefront_error": _median("unpolished_wavefront_error", "unpolished"),
    "strehl": _median("strehl", "Strehl"),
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
    "transforms": Column("transforms", _transforms),
    "reached": Column("reached", lambda row: percent(row["reached"])),
    "expected_cost": Column("expected cost ± MCSE", _expected_cost),
    "seconds": Column("time (s)", lambda row: plain(row["seconds"], 2)),
    "stopped": Column("stopped", lambda row: row["stopped"]),
    "verdict": Column("verdict", lambda row: row["verdict"]),
}
_OF_OTHER_FRAMES = {
    "tied_low": Column("value", best_range),
    "typical": _median("typical", "median"),
    "relative": Column("relative", lambda row: plain(row["relative"], 4)),
    "stacks": Column("stacks", lambda row: whole(row["stacks"])),
    "typical_difference": _with_interval("typical_difference", "typical a − b"),
    "far_off_a": Column("far off, a : b", lambda row: f"{whole(row['far_off_a'])} : {whole(row['far_off_b'])}"),
    "win_rate": Column("a wins", lambda row: percent(row["win_rate"])),
    "p_holm": Column("p (Holm)", _probability),
    "better": Column("better", lambda row: row["better"]),
    "trials_needed": Column("trials to settle", _trials_needed),
    "ranks": Column("rank", lambda row: row["ranks"]),
    "bias": Column("largest bias", _bias),
    "biased_terms": Column("biased terms", lambda row: whole(row["biased_terms"])),
    "empirical_se": _with_mcse("empirical_se", "empirical SE"),
    "model_se": _with_mcse("model_se", "model SE"),
    "coverage": Column("coverage", lambda row: percent_plus_minus(row["coverage"], row["coverage_mcse"])),
    "direction": Column("success", lambda row: row["direction"]),
    "crossing": Column("50% at [95% CI]", crossing_text),
    "share": Column("share ± MCSE", lambda row: percent_plus_minus(row["share"], row["mcse"])),
}
COLUMNS = _OF_THE_SUMMARY | _OF_OTHER_FRAMES

# What a user may ask for in `columns=`, and the column that each word gives.
_ALIASES = {"median": "median_low", "runs": "n", "time": "seconds"}
STATISTICS = {name: name for name in _OF_THE_SUMMARY if name != "median_low"} | _ALIASES
