"""The layout of a table in LaTeX."""

from drapsweep.pipeline.report.tables.formats import Table, align_cells, to_one_line
from drapsweep.pipeline.report.tables.latex import escape_latex


def to_latex(table: Table, width: float | None = None, font_size: float | None = None) -> str:
    """Render a table as a LaTeX `table` float, which needs the booktabs package."""
    header, *rows = (" & ".join(row) + r" \\" for row in align_cells(table, escape_latex))
    caption = escape_latex(" ".join([to_one_line(f"{table.title}."), *table.remarks]))
    columns = "l" * table.label_columns + "r" * (len(table.header) - table.label_columns)
    opening = [
        r"\begin{table}",
        r"\centering\footnotesize",
        rf"\caption{{{caption}}}",
        rf"\begin{{tabular}}{{{columns}}}",
    ]
    return "\n".join(
        [*opening, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}", r"\end{table}", ""]
    )
