"""The table and the sentences of an error budget."""

import math

from drapsweep.pipeline.analysis.display_names import (
    key_name,
    key_title,
    key_unit,
    label_name,
    metric_name,
    metric_title,
    sentence_about,
    value_name,
)
from drapsweep.pipeline.analysis.error_budget import BudgetRow, CellBudget, ErrorBudget
from drapsweep.pipeline.messages import format_count, format_list
from drapsweep.pipeline.number_format import MISSING, format_number, format_with_interval
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.report.tables.listings import MAX_PAGE_ROWS
from drapsweep.pipeline.stats.root_mean_square import MIN_BOOTSTRAP_TRIALS

_MAX_CELLS_DESCRIBED = 4
_ROUNDING = 1e-5  # a term that adds less than this share of the error has changed only its rounding


def row_name(row: BudgetRow) -> str:
    """Return a row's name, which for a term is its keys with their values and units."""
    texts = (f"{key_name(key)}={value_name(value)} {key_unit(key)}".rstrip() for key, value in row.departure.items())
    return row.name or ", ".join(texts)


def _changes_nothing(row: BudgetRow) -> bool:
    return row.added is not None and max(map(abs, row.added)) <= _ROUNDING * row.error.value


def _format_added(row: BudgetRow) -> str:
    if row.added is None:
        return MISSING
    return "no run changed" if _changes_nothing(row) else format_with_interval(*row.added)


def budget_table(budget: ErrorBudget, max_rows: int = MAX_PAGE_ROWS) -> Table:
    """Return the table of each method's and condition's budget, with as many whole budgets as fit in `max_rows`."""
    cells = budget.cells[: max(1, max_rows // len(budget.cells[0].rows))]
    rows = [
        [
            *(value_name(cell.label.get(key, math.nan)) for key in budget.axes),
            row_name(row),
            format_with_interval(*row.error),
            _format_added(row),
        ]
        for cell in cells
        for row in cell.rows
    ]
    note = (
        f"The baseline has {label_name(budget.baseline)}. The error is the RMS over the trials. A row adds the root of "
        "its mean square minus the baseline's, which is negative if it lowers the error. The root sum of squares is of "
        "the baseline and what each term adds."
    )
    if not budget.has_one_value_each:
        summed = format_list([row_name(row) for row in cells[0].rows if row.is_summed])
        note += f" That row and the last one are for {summed}."
    if len(cells) < len(budget.cells):
        note += f" The table shows {len(cells):,} of {len(budget.cells):,} budgets, and error_budget.csv has them all."
    return Table(
        f"Error budget: {metric_title(budget.metric)}",
        [*map(key_title, budget.axes), "term", "RMS error [95% CI]", "adds [95% CI]"],
        rows,
        len(budget.axes) + 1,
        note,
        row_labels=[cell.label for cell in cells for _ in cell.rows],
        frame=budget.to_frame(),
    )


def _describe_cell(budget: ErrorBudget, cell: CellBudget) -> str:
    """Return the sentences on one budget. The first begins in lower case."""

    def amount(value: float) -> str:
        return f"{format_number(value)} {budget.unit}".rstrip()

    baseline, *_, summed, together = cell.rows
    largest, *tied = cell.largest
    assert largest.added is not None
    start = f"the baseline's {metric_name(budget.metric)} of {amount(baseline.error.value)}"
    text = (
        f"the largest term is {row_name(largest)}, which adds {amount(largest.added.value)} in quadrature to {start}."
    )
    if not budget.has_one_value_each:
        text = f"with each term at the value that it has in the sum, {text}"
    if not any(row.added and row.added.low > 0 for row in cell.rows if row.departure):
        text = f"no term alone is shown to add to {start}."
    elif tied:
        text += f" But these trials cannot tell it from {format_list(list(map(row_name, tied)))}."
    text += f" All the terms together give {amount(together.error.value)}, "
    if cell.interaction.includes_zero:
        text += f"which these trials cannot tell from the root sum of squares, {amount(summed.error.value)}."
    else:
        side = "more" if cell.interaction.value > 0 else "less"
        text += f"which is {side} than the root sum of squares, {amount(summed.error.value)}. So the terms interact."
    if idle := [row_name(row) for row in cell.rows if row.departure and _changes_nothing(row)]:
        text += f" No run was changed at all by {format_list(idle)}, so check that the simulation can show that term."
    if cell.failed:
        text += f" The budget leaves out {format_count(cell.failed, 'trial')} in which a run failed."
    return text


def describe_budget(budget: ErrorBudget) -> list[str]:
    """Return the sentences on the largest term, and on whether the terms add in squares, for the first few budgets."""
    described = budget.cells[:_MAX_CELLS_DESCRIBED]
    sentences = [sentence_about(cell.label, _describe_cell(budget, cell)) for cell in described]
    if others := budget.cells[_MAX_CELLS_DESCRIBED:]:
        sentences.append(f"The table has {format_count(len(others), 'more budget')}.")
    if budget.left_out:
        sentences.append(
            f"There is no budget for {format_count(budget.left_out, 'combination')} of the other keys, because some "
            "point there is excluded, or has fewer than two results."
        )
    if min(cell.trials for cell in budget.cells) < MIN_BOOTSTRAP_TRIALS:
        sentences.append(
            f"With fewer than {MIN_BOOTSTRAP_TRIALS} trials, the budget's intervals may be too narrow: raise trials."
        )
    return sentences
