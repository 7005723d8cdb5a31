"""Tables as text for a terminal, Markdown, LaTeX or CSV. Whatever a user wrote stays text in each."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import pandas as pd
from rich.cells import cell_len

from drapsweep.pipeline.encoding import printable
from drapsweep.pipeline.report.tables.latex import escape_latex


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int  # how many of the first columns name the row; the rest hold numbers
    note: str = ""
    legend: tuple[str, ...] = ()  # of words that other tables use too
    warnings: tuple[str, ...] = ()

    @property
    def remarks(self) -> list[str]:
        """What stands under it, a line each."""
        return [_one_line(text) for text in (self.note, *self.legend, *self.warnings) if text]


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", text)


def _aligned(table: Table, escape: Callable[[str], str]) -> list[list[str]]:
    lines = [[escape(_one_line(cell)) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]

    def padded(column: int, cell: str) -> str:
        space = " " * (widths[column] - cell_len(cell))
        return cell + space if column < table.labels else space + cell

    return [[padded(*each) for each in enumerate(line)] for line in lines]


def terminal(table: Table) -> str:
    """Never cropped to the window: a wrapped line is better than a lost digit."""
    header, *rows = _aligned(table, printable)
    lines = ["  ".join(row).rstrip() for row in (header, ["─" * cell_len(cell) for cell in header], *rows)]
    return "\n".join(filter(None, [_one_line(table.title), *lines, *table.remarks])) + "\n"


def terminal_list(title: str, sentences: list[str]) -> str:
    """To follow a table, after a blank line."""
    return "\n".join(["", _one_line(title), *(f"- {_one_line(each)}" for each in sentences), ""])


def _markdown_text(text: str) -> str:
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"[\\`*|$~]|(?<![^\W_])_|_(?![^\W_])|\](?=\()", r"\\\g<0>", text)


def markdown(table: Table) -> str:
    header, *rows = _aligned(table, _markdown_text)
    rule = [
        "-" * max(cell_len(cell) - 1, 2) + ("-" if index < table.labels else ":") for index, cell in enumerate(header)
    ]
    lines = "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
    title = _markdown_text(_one_line(table.title))
    return "\n\n".join([f"**{title}**", lines, *map(_markdown_text, table.remarks)]) + "\n"


def latex(table: Table) -> str:
    """A `table` float. It needs the booktabs package."""
    header, *rows = (" & ".join(row) + r" \\" for row in _aligned(table, escape_latex))
    caption = escape_latex(" ".join([_one_line(f"{table.title}."), *table.remarks]))
    columns = "l" * table.labels + "r" * (len(table.header) - table.labels)
    opening = [
        r"\begin{table}",
        r"\centering\footnotesize",
        rf"\caption{{{caption}}}",
        rf"\begin{{tabular}}{{{columns}}}",
    ]
    return "\n".join(
        [*opening, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}", r"\end{table}", ""]
    )


def in_a_row(render: Callable[[Table], str], tables: list[Table]) -> str:
    """Several tables, with each warning and each line of a legend once."""
    given: set[str] = set()
    texts = []
    for table in tables:
        legend, warnings = (
            tuple(line for line in lines if line not in given) for lines in (table.legend, table.warnings)
        )
        texts.append(render(replace(table, legend=legend, warnings=warnings)))
        given.update(table.legend, table.warnings)
    return "\n".join(texts)


def csv(frame: pd.DataFrame) -> str:
    """With every digit. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def guarded(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell

    texts = {name: frame[name].map(guarded) for name in frame if not pd.api.types.is_numeric_dtype(frame[name])}
    return str(frame.assign(**texts).rename(columns=guarded).to_csv(index=False, lineterminator="\n"))
