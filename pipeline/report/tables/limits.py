"""The table and the sentences that give the limits which `drapsweep find` has found."""

import math

import numpy as np

from drapsweep.pipeline.analysis.display_names import (
    key_name,
    key_title,
    key_unit,
    metric_name,
    sentence_about,
    value_name,
)
from drapsweep.pipeline.analysis.limits import CellCounts, Limits, LimitValues, Requirement
from drapsweep.pipeline.messages import format_count
from drapsweep.pipeline.number_format import MISSING, format_number
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.stats.limits import Outcome

_MAX_SENTENCES = 8


def describe_requirement(requirement: Requirement) -> str:
    """Return the requirement as a clause, such as "95% of the runs have a wavefront error under 10 nm"."""
    side = "under" if requirement.is_lower_better else "over"
    threshold = f"{requirement.threshold:g} {requirement.threshold_unit}".rstrip()
    return f"{100 * requirement.success:g}% of the runs have a {metric_name(requirement.metric)} {side} {threshold}"


def _format_numbers(requirement: Requirement, limit: LimitValues) -> list[str]:
    """Return a limit's value and its interval's ends as text, in steps of a tenth to a hundredth of the interval.

    The ends are rounded outwards.
    """
    numbers = limit.value, limit.low, limit.high
    if requirement.span.whole:
        return [f"{each:.0f}" for each in numbers]
    if not 0 < limit.high - limit.low < math.inf:
        return [format_number(each) for each in numbers]
    exponent = math.floor(math.log10(limit.high - limit.low)) - 1
    step = 10.0**exponent
    rounded = step * np.array([round(limit.value / step), math.floor(limit.low / step), math.ceil(limit.high / step)])
    return [format_number(each, max(1, math.floor(math.log10(abs(each) or step)) - exponent + 1)) for each in rounded]


def limits_table(limits: Limits) -> Table:
    """Return the table with each cell's limit, or with the reason why it has none."""
    requirement = limits.requirement
    rows = []
    for cell, limit in zip(limits.cells, limits.estimates, strict=True):
        value, low, high = _format_numbers(requirement, limit)
        is_found = limit.outcome is Outcome.FOUND
        rows.append(
            [
                *(value_name(cell.label.get(key, math.nan)) for key in limits.axes),
                f"{value} [{low}, {high}]" if is_found else MISSING,
                f"{sum(cell.trials):,}",
                f"{cell.failed:,}",
                f"met from there {'up' if limit.rises else 'down'}" if is_found else str(limit.outcome),
            ]
        )
    return Table(
        f"The value of {key_name(requirement.key)} at which {describe_requirement(requirement)}",
        [*map(key_title, limits.axes), f"{key_title(requirement.key)} [95% CI]", "runs", "failed", "requirement"],
        rows,
        len(limits.axes),
        "A failed run counts as missing the threshold." if any(cell.failed for cell in limits.cells) else "",
        text_columns=1,
        row_labels=[cell.label for cell in limits.cells],
        frame=limits.to_frame(),
    )


def _describe_undecided(requirement: Requirement, cell: CellCounts, limit: LimitValues, unit: str) -> str:
    key = key_name(requirement.key)
    _, low, high = _format_numbers(requirement, limit)
    text = "these runs cannot tell whether the limit lies inside the interval."
    if math.isfinite(limit.low):
        text += f" The requirement is {'missed' if limit.rises else 'met'} while {key} is under {low}{unit}."
    if math.isfinite(limit.high):
        text += f" The requirement is {'met' if limit.rises else 'missed'} once {key} is over {high}{unit}."
    return f"{text} Widen the interval, or give find.runs={4 * sum(cell.trials)}."


def _describe_limit(requirement: Requirement, cell: CellCounts, limit: LimitValues) -> str:
    """Return the sentences on one cell's limit. The first begins in lower case."""
    key = key_name(requirement.key)
    unit = f" {key_unit(requirement.key)}".rstrip()
    whole = f"{key} from {value_name(requirement.span.low)} to {value_name(requirement.span.high)}{unit}"
    # Four misses are added to each count, so that a few lucky runs do not make a value the best.
    best = int(np.argmax(np.array(cell.successes) / (np.array(cell.trials) + 4)))
    best_runs = (
        f"{cell.successes[best]:,} of {format_count(cell.trials[best], 'run')} at "
        f"{key}={value_name(requirement.values[cell.places[best]])}{unit}"
    )
    match limit.outcome:
        case Outcome.FOUND:
            value, low, high = _format_numbers(requirement, limit)
            side, safe = ("at least", high) if limit.rises else ("at most", low)
            return (
                f"the requirement is met when {key} is {side} {value}{unit}. The 95% interval is {low} to {high}, so "
                f"{safe}{unit} is on the safe side."
            )
        case Outcome.EVERYWHERE:
            return f"the requirement is met everywhere, for {whole}. Any limit lies beyond that."
        case Outcome.NOWHERE:
            most = f"The most successes were {best_runs}." if any(cell.successes) else "No run met the threshold."
            return f"the requirement is met nowhere, for {whole}. {most} Widen the interval, or ease the requirement."
        case Outcome.NOT_MONOTONIC:
            return (
                f"success is not monotonic, since it both rises and falls with {key}, so there is no single limit. "
                f"It was {best_runs}. Search an interval on one side of that value at a time."
            )
    return _describe_undecided(requirement, cell, limit, unit)


def describe_limits(limits: Limits) -> list[str]:
    """Return the sentences on each cell. If there are many, they are only about the first that have no limit."""
    pairs = list(zip(limits.cells, limits.estimates, strict=True))
    if is_long := len(pairs) > _MAX_SENTENCES:
        pairs = [each for each in pairs if each[1].outcome is not Outcome.FOUND][:_MAX_SENTENCES]
    sentences = [sentence_about(cell.label, _describe_limit(limits.requirement, cell, limit)) for cell, limit in pairs]
    if is_long:
        found = sum(each.outcome is Outcome.FOUND for each in limits.estimates)
        sentences.insert(0, f"A limit was found for {found:,} of the {len(limits.cells):,} rows.")
    return sentences
