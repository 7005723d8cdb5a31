"""The columns that a table can show. Each has a heading, and a function that formats a DataFrame's row as text.

docs/reference/tables.md defines each statistic. MCSE is the Monte Carlo standard error. Costs are in transforms, and a
transform is one propagation of a whole stack of images.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from drapsweep.pipeline.analysis.display_names import format_value_range
from drapsweep.pipeline.number_format import (
    MISSING,
    format_number,
    format_percent,
    format_percent_plus_minus,
    format_plus_minus,
    format_rounded_up,
    format_to_uncertainty,
    format_with_interval,
)
from drapsweep.pipeline.report_options import current_style

Row = dict[str, Any]

_MIN_P_VALUE = 0.001  # a smaller p-value is shown as "<0.001"
_MAX_TRIALS_SHOWN = 1e6  # a larger number of trials needed is shown as ">1e6"
_MIN_ROUNDED_COST = 100  # a cost under this many transforms keeps its decimals, and a larger cost is rounded up


class TableColumn(NamedTuple):
    """A column of a table: its heading, and the function that returns its text for a row."""

    title: str  # the heading, with {unit} in place of the unit of phases
    text: Callable[[Row], str]

    @property
    def heading(self) -> str:
        return self.title.replace("{unit}", current_style().phase_unit)


def _quantile_formatter(name: str) -> Callable[[Row], str]:
    """Return a function that formats the quantile `name`, rounded to suit its uncertainty."""
    # A quantile is less certain than the mean. The factor 4 is a rough allowance, and only sets the digits shown.
    return lambda row: format_to_uncertainty(row[name], 4 * row["mcse"])


def _format_success(row: Row) -> str:
    return (
        f"{format_percent(row['success'])} [{format_percent(row['success_low'])}, "
        f"{format_percent(row['success_high'])}]"
    )


def _format_iterations_to_threshold(row: Row) -> str:
    if math.isinf(row["iterations_to_threshold"]):
        return "never"
    return format_rounded_up(row["iterations_to_threshold"])


def _format_transforms(row: Row) -> str:
    if row["cost_unknown"]:
        return "unknown"
    mark = " (declared)" if row.get("cost_declared") else ""
    if row["transforms"] < _MIN_ROUNDED_COST and row["transforms"] % 1:  # transforming a single plane costs a fraction
        return format_number(row["transforms"]) + mark
    return format_rounded_up(row["transforms"]) + mark


def _format_expected_cost(row: Row) -> str:
    if math.isinf(row["expected_cost"]):
        return "never"
    if math.isnan(row["expected_cost"]):
        return MISSING
    return format_plus_minus(row["expected_cost"], row["expected_cost_mcse"])


def format_best_range(row: Row) -> str:
    """Format the range of a parameter's values that may be the best, such as "0.2 to 0.8".

    The text also names any value in that range at which every run failed.
    """
    text = format_value_range(row["tied_low"], row["tied_high"])
    if row.get("failed_at"):
        text += f" (but every run failed at {row['failed_at']})"
    return text


def _median_column(name: str, heading: str) -> TableColumn:
    """Return a column for a median that has no uncertainty to show. `name` is its column in the DataFrame."""
    return TableColumn(heading, lambda row: format_number(row[name]))


def _column_with_mcse(name: str, heading: str) -> TableColumn:
    return TableColumn(heading, lambda row: format_plus_minus(row[name], row[f"{name}_mcse"]))


def _column_with_interval(name: str, heading: str) -> TableColumn:
    return TableColumn(
        f"{heading} [95% CI]", lambda row: format_with_interval(row[name], row[f"{name}_low"], row[f"{name}_high"])
    )


def _format_bias(row: Row) -> str:
    if math.isnan(row["bias"]):
        return MISSING
    return f"{format_plus_minus(row['bias'], row['bias_mcse'])} (term {row['bias_term']})"


def format_crossing(row: Row) -> str:
    """Format the value at which a success rate crosses 50%, with its 95% interval.

    The interval's ends are swept values, so they are not rounded to an uncertainty. If the rate stays on one side of
    50%, the crossing is +∞ ("over" the last swept value) or −∞ ("under" the first). It is NaN ("none between") if the
    data do not show which of those holds.
    """
    low, high = (f"{row[end]:g}".replace("inf", "∞") for end in ("crossing_low", "crossing_high"))
    if math.isfinite(row["crossing"]):
        return f"{format_to_uncertainty(row['crossing'], row['crossing_high'] - row['crossing_low'])} [{low}, {high}]"
    if row["crossing"] > 0:
        return f"over {row['last']:g} [{low}, {high}]"
    if row["crossing"] < 0:
        return f"under {row['first']:g} [{low}, {high}]"
    return f"none between {row['first']:g} and {row['last']:g}"


def _format_p_value(row: Row) -> str:
    if row["p_holm"] < _MIN_P_VALUE:
        return f"<{_MIN_P_VALUE}"
    return format_number(row["p_holm"], 2)


def _format_trials_needed(row: Row) -> str:
    if row["trials_needed"] > _MAX_TRIALS_SHOWN:
        return ">1e6"
    return format_rounded_up(row["trials_needed"])


# Each column is listed under the name of a DataFrame column that it needs.
_SUMMARY_COLUMNS = {
    "n": TableColumn("runs", lambda row: format_rounded_up(row["n"])),
    "failed": TableColumn("failed", lambda row: format_rounded_up(row["failed"])),
    "missing": TableColumn("missing", lambda row: format_rounded_up(row["missing"])),
    # These statistics of the metric are in the metric's own unit.
    "mean": TableColumn("mean ± MCSE", lambda row: format_plus_minus(row["mean"], row["mcse"])),
    "median": TableColumn("median", _quantile_formatter("median")),
    "median_low": _column_with_interval("median", "median"),
    **{name: TableColumn(f"{name[1:]}%", _quantile_formatter(name)) for name in ("q10", "q25", "q75", "q90")},
    "worst": TableColumn("worst", _quantile_formatter("worst")),
    # These count runs: those far worse than the best median, and those whose Zernike fit failed.
    "far_off": TableColumn("far off", lambda row: format_rounded_up(row["far_off"])),
    "fit_failed": TableColumn("fit failed", lambda row: format_rounded_up(row["fit_failed"])),
    # These are medians, whatever the metric. "Unpolished" is before the closing steps of alternating projection.
    "phase_error": _median_column("phase_error", "phase error"),
    "unpolished_phase_error": _median_column("unpolished_phase_error", "unpolished phase error"),
    "wavefront_error": _median_column("wavefront_error", "wavefront error ({unit})"),
    "unpolished_wavefront_error": _median_column("unpolished_wavefront_error", "unpolished"),
    "strehl": _median_column("strehl", "Strehl"),
    "success": TableColumn("success [95% CI]", _format_success),
    "iterations_to_threshold": TableColumn("to threshold", _format_iterations_to_threshold),  # iterations
    "stability": TableColumn("stability", lambda row: format_number(row["stability"], 2)),
    "bound": TableColumn("bound", lambda row: format_number(row["bound"])),  # the Cramér–Rao bound
    "wavefront_bound": TableColumn("bound ({unit})", lambda row: format_number(row["wavefront_bound"])),
    # This is the RMS error divided by the bound.
    "bound_ratio": TableColumn("× bound", lambda row: format_number(row["bound_ratio"])),
    "flagged": TableColumn("flagged", lambda row: format_rounded_up(row["flagged"])),  # refined runs that fit badly
    "no_standard_errors": TableColumn("no SE", lambda row: format_rounded_up(row["no_standard_errors"])),
    # σ₂ is the DRAP paper's spectral gap. It is a second singular value, and not 1 minus that value. λ is the
    # relaxation. A rate is the factor by which an iteration multiplies the error.
    "spectral_gap": TableColumn("σ₂", lambda row: format_number(row["spectral_gap"])),
    "predicted_relaxation": TableColumn(
        "predicted fastest λ", lambda row: format_number(row["predicted_relaxation"], 2)
    ),
    "predicted_rate": TableColumn("predicted rate", lambda row: format_number(row["predicted_rate"])),
    "observed_rate": TableColumn("observed rate", lambda row: format_number(row["observed_rate"])),
    "transforms": TableColumn("transforms", _format_transforms),
    "reached": TableColumn("reached", lambda row: format_percent(row["reached"])),  # runs that passed the threshold
    "expected_cost": TableColumn("expected cost (transforms) ± MCSE", _format_expected_cost),
    "seconds": TableColumn("time (s)", lambda row: format_number(row["seconds"], 2)),
    "stopped": TableColumn("stopped", lambda row: row["stopped"]),  # why the stopping rule ended the row's runs
    "verdict": TableColumn("verdict", lambda row: row["verdict"]),
}
_OTHER_COLUMNS = {
    # The best value of a parameter, and the candidates drawn from a range such as `relaxation=interval(0,1)`.
    # "Relative" is the ratio to the best candidate, or the difference from it if the metric can be negative.
    "tied_low": TableColumn("unbeaten values", format_best_range),
    # The verdict of a side comparison, such as that of one algorithm's parameter values.
    "standing": TableColumn("standing", lambda row: row["standing"]),
    "typical": _median_column("typical", "median"),
    "relative": TableColumn("relative", lambda row: format_number(row["relative"], 4)),
    # A pair of methods, a and b.
    "stacks": TableColumn("stacks", lambda row: format_rounded_up(row["stacks"])),
    "typical_difference": _column_with_interval("typical_difference", "typical a − b"),
    "far_off_a": TableColumn(
        "far off, a : b", lambda row: f"{format_rounded_up(row['far_off_a'])} : {format_rounded_up(row['far_off_b'])}"
    ),
    "win_rate": TableColumn("a wins", lambda row: format_percent(row["win_rate"])),
    "p_holm": TableColumn("p (Holm)", _format_p_value),
    "better": TableColumn("better", lambda row: row["better"]),
    "trials_needed": TableColumn("trials to settle", _format_trials_needed),
    # A diversity set's place among the sets, by each of several measures, as in "1 / 2 / 1".
    "ranks": TableColumn("rank", lambda row: row["ranks"]),
    # The Zernike coefficients. SE stands for standard error.
    "bias": TableColumn("largest bias ({unit})", _format_bias),
    "biased_terms": TableColumn("biased terms", lambda row: format_rounded_up(row["biased_terms"])),
    "empirical_se": _column_with_mcse("empirical_se", "empirical SE ({unit})"),
    "model_se": _column_with_mcse("model_se", "model SE ({unit})"),
    "coverage": TableColumn("coverage", lambda row: format_percent_plus_minus(row["coverage"], row["coverage_mcse"])),
    "direction": TableColumn("success", lambda row: row["direction"]),  # whether the success rate rises or falls
    "crossing": TableColumn("50% at [95% CI]", format_crossing),
    # This is a share of the metric's variance.
    "share": TableColumn("share ± MCSE", lambda row: format_percent_plus_minus(row["share"], row["mcse"])),
}
COLUMNS = _SUMMARY_COLUMNS | _OTHER_COLUMNS

# The key in COLUMNS for each name that a user may give in `columns=`. "median" gives the median with its interval.
STATISTICS = {name: name for name in _SUMMARY_COLUMNS if name != "median_low"}
STATISTICS |= {"median": "median_low", "runs": "n", "time": "seconds"}
