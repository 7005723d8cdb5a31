"""The `Table` class, and its rendering as text for a terminal or as Markdown. DataFrames are written as CSV.

Each format escapes its text, so that nothing a user wrote is taken for markup, a control code or a formula.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd
from rich.cells import cell_len

from drapsweep.pipeline.encoding import to_printable


@dataclass(frozen=True)
class Table:
    """A table whose cells are already formatted as text, with the remarks that go under it."""

    title: str
    header: list[str]
    rows: list[list[str]]
    label_columns: int  # the number of leading columns that name the row; they are aligned left, and the others right
    note: str = ""
    legend: tuple[str, ...] = ()  # explanations of terms that other tables also use
    warnings: tuple[str, ...] = ()
    text_columns: int = 0  # the number of last columns that hold prose, and so are aligned left too
    # Each row's values of the swept keys, by which the page finds the rows of one condition.
    row_labels: Sequence[Mapping[str, object]] = ()
    frame: pd.DataFrame | None = field(default=None, compare=False)  # the numbers behind the cells, in full
    for_paper: "Table | None" = None  # a main table's form for one column of a journal, which its LaTeX file has

    def is_text(self, column: int) -> bool:
        return column < self.label_columns or column >= len(self.header) - self.text_columns

    def to_frame(self) -> pd.DataFrame:
        """Return the table's numbers at full precision if it has them, and otherwise its cells."""
        return pd.DataFrame(self.rows, columns=self.header) if self.frame is None else self.frame

    @property
    def remarks(self) -> list[str]:
        """The lines that go under the table: its note, its legend and its warnings."""
        return [to_one_line(text) for text in (self.note, *self.legend, *self.warnings) if text]


def to_one_line(text: str) -> str:
    """Replace line breaks and other control characters with spaces."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", text)


def align_cells(table: Table, escape: Callable[[str], str]) -> list[list[str]]:
    """Return the header and the rows, with each cell escaped and padded to the width of its column."""
    lines = [[escape(to_one_line(cell)) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]

    def pad(column: int, cell: str) -> str:
        space = " " * (widths[column] - cell_len(cell))
        return cell + space if table.is_text(column) else space + cell

    return [[pad(*each) for each in enumerate(line)] for line in lines]


def to_terminal(table: Table) -> str:
    """Render a table for a terminal.

    It is never cropped to the window, because a wrapped line is better than a lost digit.
    """
    header, *rows = align_cells(table, to_printable)
    lines = ["  ".join(row).rstrip() for row in (header, ["─" * cell_len(cell) for cell in header], *rows)]
    return "\n".join(filter(None, [to_one_line(table.title), *lines, *table.remarks])) + "\n"


def format_terminal_list(title: str, sentences: list[str]) -> str:
    """Render a titled list for a terminal. It starts with a blank line, so that it can follow a table."""
    return "\n".join(["", to_one_line(title), *(f"- {to_one_line(each)}" for each in sentences), ""])


def _escape_markdown(text: str) -> str:
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    # Escape markup characters, the "]" of "[text](link)", and any underscore that is not inside a word like snr_db.
    return re.sub(r"[\\`*|$~]|(?<![^\W_])_|_(?![^\W_])|\](?=\()", r"\\\g<0>", text)


def to_markdown(table: Table) -> str:
    header, *rows = align_cells(table, _escape_markdown)
    rule = [
        "-" * max(cell_len(cell) - 1, 2) + ("-" if table.is_text(index) else ":") for index, cell in enumerate(header)
    ]
    lines = "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
    title = _escape_markdown(to_one_line(table.title))
    return "\n\n".join([f"**{title}**", lines, *map(_escape_markdown, table.remarks)]) + "\n"


def render_tables(render: Callable[[Table], str], tables: list[Table]) -> str:
    """Render several tables one after another, without repeating any warning or line of a legend."""
    seen: set[str] = set()
    texts = []
    for table in tables:
        legend, warnings = (
            tuple(line for line in lines if line not in seen) for lines in (table.legend, table.warnings)
        )
        texts.append(render(replace(table, legend=legend, warnings=warnings)))
        seen.update(table.legend, table.warnings)
    return "\n".join(texts)


def to_csv(frame: pd.DataFrame) -> str:
    """Render a DataFrame as CSV, at full precision.

    Text that a spreadsheet would run as a formula, such as "=1+2", gets a leading apostrophe.
    """

    def escape_formula(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell

    texts = {name: frame[name].map(escape_formula) for name in frame if not pd.api.types.is_numeric_dtype(frame[name])}
    return str(frame.assign(**texts).rename(columns=escape_formula).to_csv(index=False, lineterminator="\n"))
