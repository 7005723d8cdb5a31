"""Helpers that format the source's plain text as Markdown."""

import re
from collections.abc import Iterable, Iterator, Sequence

Blocks = Iterator[str]  # a page's headings, paragraphs and tables


def format_code(text: object) -> str:
    return f"`{text}`"


def escape_prose(text: str) -> str:
    """Escape `*`, `<` and `$` outside backticks, so that Markdown shows formulas as they are written."""
    parts = re.split(r"(`[^`]*`)", text)
    parts[::2] = [re.sub(r"[*<$]", r"\\\g<0>", part) for part in parts[::2]]
    return "".join(parts)


def _format_row(cells: Iterable[str]) -> str:
    one_line = (" ".join(cell.split()).replace("|", r"\|") for cell in cells)
    return f"| {' | '.join(one_line)} |"


def format_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a Markdown table without its empty columns. Return "" if no column is left, or there are no rows."""
    columns = zip(header, *rows, strict=True)
    filled = [column for column in columns if any(column[1:])]
    if not filled:
        return ""
    headings, *body = map(_format_row, zip(*filled, strict=True))
    return "\n".join([headings, "|" + "---|" * len(filled), *body])


def format_code_block(language: str, lines: Iterable[str]) -> str:
    return "\n".join([f"```{language}", *lines, "```"])
