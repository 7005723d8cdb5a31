"""The narrow form of a main table, which fits one column of a journal.

Such a table has one column for the condition and one for the method. Their headings name the keys, and their cells have
only the values, as in "drap (0.4)" under "algorithm (relaxation)".
"""

from collections.abc import Sequence

from drapsweep.pipeline.analysis.arrangement import Label, keys_of
from drapsweep.pipeline.analysis.baseline import Baseline
from drapsweep.pipeline.analysis.display_names import algorithm_name, has_value, key_name, key_title, value_name
from drapsweep.pipeline.number_format import MISSING
from drapsweep.pipeline.study.sweep import Sweep


def condition_column(sweep: Sweep, axes: Sequence[str], labels: Sequence[Label]) -> list[list[str]]:
    """Return a list of one column, as its heading and then its cells, or [] if all the conditions are the same.

    A key with only one value is left out. It comes from a selection, which the table's title states.
    """
    baseline = Baseline.from_sweep(sweep)
    varied = [key for key in axes if len(sweep.values(key)) > 1]
    if not varied:
        return []
    cells = [", ".join(baseline.row_entries({key: label.get(key, float("nan")) for key in varied})) for label in labels]
    return [[", ".join(baseline.headings(varied)), *cells]]


def method_column(sweep: Sweep, labels: Sequence[Label | None]) -> list[str]:
    """Return the heading and then the cells of the column of methods. A label is None where no method is named."""
    named = [label for label in labels if label is not None]
    keys = [key for key in keys_of(named) if key != "algorithm"]
    keys = [key for key in keys if any(has_value(label, key) for label in named)]

    def name(label: Label) -> str:
        algorithm = value_name(algorithm_name(sweep, label)) if sweep.solves else "any"
        if not any(has_value(label, key) for key in keys):
            return algorithm
        return f"{algorithm} ({', '.join(value_name(label.get(key, float('nan'))) for key in keys)})"

    heading = key_name("algorithm") + (f" ({', '.join(map(key_title, keys))})" if keys else "")
    return [heading, *(MISSING if label is None else name(label) for label in labels)]


def to_header_and_rows(columns: Sequence[list[str]]) -> tuple[list[str], list[list[str]]]:
    header, *rows = map(list, zip(*columns, strict=True))
    return header, rows
