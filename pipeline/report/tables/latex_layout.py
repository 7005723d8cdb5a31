"""The layout of a table in LaTeX, so that it fits the page and needs no package but booktabs.

Cells are wrapped here rather than by LaTeX, and each of their lines is a row of the `tabular`. So the height of a table
is known, and the table can be split between any two lines. Lengths are in TeX's points unless they are said to be ems.
"""

import math
import re
from dataclasses import dataclass
from itertools import accumulate, pairwise, zip_longest

from drapsweep.pipeline.report.tables.formats import Table, to_one_line
from drapsweep.pipeline.report.tables.latex import escape_latex
from drapsweep.pipeline.report.tables.latex_wrapping import (
    BETWEEN_TERMS,
    BETWEEN_WORDS,
    INSIDE_NAMES,
    em_in_points,
    measure,
    wrap,
    wrap_paragraph,
)

_POINTS_PER_INCH = 72.27
# These are the sizes of the text in LaTeX's article class on A4 paper. Margins of 2 cm leave more room.
_COLUMN_WIDTH = 221  # one of two columns
_PLAIN_WIDTH = 345  # a page with one column
_PAGE_WIDTH = 452  # both of two columns
_PAGE_HEIGHT = 550  # 40 less than the class has, to allow for tall characters
_WIDEST_JOURNAL_COLUMN = 3.5 * _POINTS_PER_INCH

_DEFAULT_FONT_SIZE = 8
_LINE_SPACING = 1.25  # as a multiple of the font size
_USUAL_PADDING, _LEAST_PADDING = 6, 3  # on each side of a column
_ROW_GAP = 3  # between rows, if any of them has several lines
_RULES_HEIGHT = 24  # three rules, with the space around them and above the tabular
_CAPTION_FONT_SIZE = 12  # the document chooses it, so this is the largest to expect
_MOST_HEADING_LINES = 8
_LAST_GENTLE_STEP = 2  # the later steps of narrowing a column break names and numbers


@dataclass(frozen=True)
class _Column:
    """A column of escaped text."""

    heading: str
    cells: list[str]
    alignment: str
    widths: list[float]  # in ems: without any wrapping, and then after each step of narrowing


@dataclass(frozen=True)
class _Part:
    """Some or all of a table's columns, wrapped to fit side by side."""

    alignments: str
    headings: list[list[str]]  # the lines of each heading
    rows: list[list[tuple[str, ...]]]  # the lines of each row, each with a text for every column
    width: float  # with the usual padding, as far as there is room for it


def _escape(text: str) -> str:
    return " ".join(escape_latex(to_one_line(text)).split())


def _make_column(heading: str, cells: list[str], is_label: bool, limit: float) -> _Column:
    """Escape a column, and find the widths to which it can be narrowed. The least is at most half of `limit` ems."""
    has_numbers = any(re.match(r"\W?\d", cell) for cell in cells)
    has_prose = any(len(re.findall(r"[^\W\d]{3,}", cell)) > 2 for cell in cells)
    heading, cells = _escape(heading), [_escape(cell) for cell in cells]
    body = max(map(measure, cells), default=0)

    def widest_piece(breaks: re.Pattern[str]) -> float:
        return max([body / 5, *(measure(piece) for cell in set(cells) for piece in breaks.split(cell))])

    # The fractions, here and above, limit the number of lines.
    least_heading = max(measure(heading) / 3, *map(measure, INSIDE_NAMES.split(heading)))
    alignment = "r" if has_numbers and not has_prose and not is_label else "l"
    widths = [
        max(body, measure(heading)),
        max(body, measure(heading) / 3, *map(measure, BETWEEN_TERMS.split(heading))),  # the heading is wrapped
        13,  # long text is wrapped, but a number still has room for its interval
        max(least_heading, 3.5, body if alignment == "r" else min(body, 10)),  # a name in a heading is broken
        max(least_heading, 3.5, widest_piece(BETWEEN_TERMS), min(body, 7)),  # an interval goes under its number
        max(least_heading, widest_piece(BETWEEN_WORDS)),  # an interval is broken
        min(max(least_heading, widest_piece(INSIDE_NAMES)), 8, limit / 2),  # anything is broken
    ]
    return _Column(heading, cells, alignment, list(accumulate(widths, min)))


def _total_width(widths: list[float], em: float, padding: float = _LEAST_PADDING) -> float:
    """Return the width of a tabular whose columns have these widths in ems."""
    return em * sum(widths) + 2 * padding * (len(widths) - 1)


def _fit_columns(columns: list[_Column], limit: float, em: float) -> _Part:
    """Wrap columns no more than is needed to fit them side by side. Each step narrows the widest columns first."""
    steps = [list(step) for step in zip(*(column.widths for column in columns), strict=True)]
    widths = steps[0]
    for step, (upper, lower) in enumerate(pairwise(steps)):
        padding = _LEAST_PADDING if step else _USUAL_PADDING  # headings are wrapped before columns are moved closer
        cap = min(max(upper), limit / em)
        while widths != lower and _total_width(widths, em, padding) > limit:
            widths = [max(least, min(most, cap)) for least, most in zip(lower, upper, strict=True)]
            cap -= 0.1

    def wrap_row(cells: tuple[str, ...]) -> list[list[str]]:
        return [[line.strip() for line in wrap(cell, width)] for cell, width in zip(cells, widths, strict=True)]

    headings, *rows = map(wrap_row, zip(*([column.heading, *column.cells] for column in columns), strict=True))
    used = [max(measure(line) for cell in column for line in cell) for column in zip(headings, *rows, strict=True)]
    lines = [list(zip_longest(*row, fillvalue="")) for row in rows]
    alignments = "".join(column.alignment for column in columns)
    return _Part(alignments, headings, lines, min(_total_width(used, em, _USUAL_PADDING), limit))


def _split_columns(table: Table, limit: float, em: float) -> list[_Part]:
    """Fit a table to a width: in one part if it can be read so, and otherwise in parts that repeat its labels."""
    columns = [
        _make_column(heading, cells, index < table.label_columns, limit / em)
        for index, (heading, *cells) in enumerate(zip(table.header, *table.rows, strict=True))
    ]

    def width(group: list[_Column], step: int = -1) -> float:
        return _total_width([column.widths[step] for column in group], em)

    # A table for a journal's column is kept whole at any cost. A wider one is easier to read in parts.
    if width(columns, -1 if limit <= _COLUMN_WIDTH else _LAST_GENTLE_STEP) <= limit:
        return [_fit_columns(columns, limit, em)]
    labels, others = columns[: table.label_columns], columns[table.label_columns :]
    if not labels or not others or any(width([*labels, column]) > limit for column in others):
        # There is no room to repeat the labels, so numbers show which rows of the parts belong together.
        numbers = [str(number + 1) for number in range(len(table.rows))]
        labels, others = [_make_column("row", numbers, True, limit / em)], columns
    step = _LAST_GENTLE_STEP if width(labels, _LAST_GENTLE_STEP) < 2 / 3 * limit else -1

    def group_columns(room: float) -> list[list[_Column]]:
        groups = [[*labels, others[0]]]
        for column in others[1:]:
            if width([*groups[-1], column], step) > room:
                groups.append([*labels])
            groups[-1].append(column)
        return groups

    # Of the groupings with the fewest parts, the one that needs the least room is the most even.
    groups = min((group_columns(limit * percent / 100) for percent in range(50, 101, 2)), key=len)
    return [_fit_columns(group, limit, em) for group in groups]


def _choose_parts(table: Table, width: float | None, em: float) -> tuple[list[_Part], float]:
    """Return the parts of a table for a width in inches, and the width in points to which they were fitted."""
    if width is not None:
        points = math.floor(width * _POINTS_PER_INCH)
        limit = min(points, _COLUMN_WIDTH if points <= _WIDEST_JOURNAL_COLUMN else _PAGE_WIDTH)
        return _split_columns(table, limit, em), limit
    # The narrower layout fits more documents, so it is preferred unless it makes the table longer.
    layouts = [(_split_columns(table, limit, em), limit) for limit in (_PLAIN_WIDTH, _PAGE_WIDTH)]
    return min(layouts, key=lambda layout: sum(len(row) for part in layout[0] for row in part.rows))


def _format_tabular(part: _Part, rows: list[list[tuple[str, ...]]], width: int) -> list[str]:
    """Return the LaTeX for some rows of a part, under its header."""
    upside_down = zip_longest(*(lines[::-1] for lines in part.headings), fillvalue="")
    header = list(upside_down)[::-1]  # so every heading ends on the last line
    lines = [*header, *(line for row in rows for line in row)]
    lengths = [max(map(len, column)) for column in zip(*lines, strict=True)]

    def format_row(row: list[tuple[str, ...]]) -> str:
        return "\n".join(" & ".join(map(str.ljust, line, lengths)) + r" \\" for line in row)

    gap = f"\n\\addlinespace[{_ROW_GAP}pt]\n" if any(len(row) > 1 for row in rows) else "\n"
    return [
        rf"\begin{{tabular*}}{{{width}pt}}{{@{{\extracolsep{{\fill}}}}{part.alignments}@{{}}}}",
        *(r"\toprule", format_row(header), r"\midrule"),
        *([gap.join(map(format_row, rows))] if rows else []),
        *(r"\bottomrule", r"\end{tabular*}"),
    ]


def _select_font(size: float) -> str:
    return rf"\fontsize{{{size:g}}}{{{size * _LINE_SPACING:g}}}\selectfont"


class _Floats:
    """The contents of a table's floats. Each float is filled to at most `height` before the next is started."""

    def __init__(self, width: int, height: float) -> None:
        self.width = width
        self.height = height
        self.contents: list[list[str]] = [[]]
        self._room = height

    def _add(self, lines: list[str], height: float) -> None:
        if height > self._room and self.contents[-1]:
            self.contents.append([])
            self._room = self.height
        self.contents[-1] += [r"\par\medskip", *lines] if self.contents[-1] else lines
        self._room -= height

    def add_part(self, part: _Part, font_size: float, notes_height: float) -> None:
        """Add a part as one or more tabulars. The last leaves room for notes, if they take under half of a float."""
        line_height = font_size * _LINE_SPACING
        header_height = _RULES_HEIGHT + line_height * max(map(len, part.headings))
        gap = _ROW_GAP if any(len(row) > 1 for row in part.rows) else 0
        most = max(int((self.height - header_height - gap) / line_height), 1)  # only a row with more lines is split
        rows = [row[start : start + most] for row in part.rows for start in range(0, len(row), most)]
        heights = [line_height * len(row) + gap for row in rows]
        start, height = 0, header_height
        for index, row_height in enumerate(heights):
            keeps_notes = index == len(rows) - 3 and notes_height < self.height / 2
            needed = sum(heights[index:]) + notes_height if keeps_notes else row_height
            if height + needed > self.height and index > start:
                self._add(_format_tabular(part, rows[start:index], self.width), height)
                self._room = 0
                start, height = index, header_height
            height += row_height
        self._add(_format_tabular(part, rows[start:], self.width), height)

    def add_notes(self, lines: list[str], font_size: float) -> None:
        """Add the lines of a paragraph, in as many pieces as it takes."""
        line_height = font_size * _LINE_SPACING
        most = max(int(self.height / line_height) - 1, 1)
        for start in range(0, len(lines), most):
            piece = lines[start : start + most]
            opening = rf"\parbox{{{self.width}pt}}{{{_select_font(font_size)}\raggedright"
            self._add([opening, "".join(piece) + "}"], line_height * (len(piece) + 1))


def _shorten_heading(lines: list[str], text: str, notes: list[str]) -> None:
    """Cut the lines of a title or a heading that would crowd out the rows, and add its whole text to the notes."""
    if len(lines) > _MOST_HEADING_LINES:
        lines[_MOST_HEADING_LINES - 1 :] = [r"\dots{}"]
        notes.append(text)


def to_latex(table: Table, width: float | None = None, font_size: float | None = None) -> str:
    """Render a table as one or more LaTeX floats, which need the booktabs package.

    The table is at most `width` inches wide, and never wider than the text of an A4 page. A width of up to 3.5 inches
    means one column of a two-column page, and a table that is wider than such a column spans both. The font size is in
    points.
    """
    font_size = font_size or _DEFAULT_FONT_SIZE
    parts, limit = _choose_parts(table, width, em_in_points(font_size))
    # A narrow table is widened, so that its notes are not set in short lines.
    column_width = min(limit, _COLUMN_WIDTH)
    points = math.ceil(max(column_width if table.remarks else column_width / 2, *(part.width for part in parts)))
    environment = "table*" if points > _COLUMN_WIDTH else "table"

    notes = [_escape(remark) for remark in table.remarks]
    title = _escape(table.title)
    caption = wrap_paragraph(title, max(points, column_width) / _CAPTION_FONT_SIZE)
    _shorten_heading(caption, title, notes)
    for heading in (heading for part in parts for heading in part.headings):
        _shorten_heading(heading, " ".join(heading), notes)
    notes_size = min(font_size, max(font_size - 1, 6))
    notes_lines = wrap_paragraph(" ".join(notes), points / em_in_points(notes_size)) if notes else []

    # The three more lines are for "Table 1:", "(continued)" and the space around the caption.
    floats = _Floats(points, _PAGE_HEIGHT - (len(caption) + 3) * _CAPTION_FONT_SIZE * _LINE_SPACING)
    notes_height = (len(notes_lines) + 1) * notes_size * _LINE_SPACING
    for part in parts:
        floats.add_part(part, font_size, notes_height if part is parts[-1] else 0)
    floats.add_notes(notes_lines, notes_size)

    lines = []
    for number, content in enumerate(floats.contents, 1):
        lines += [
            rf"\begin{{{environment}}}",
            *([r"\addtocounter{table}{-1}"] if number > 1 else []),
            rf"\caption{{{''.join(caption)}{' (continued)' if number > 1 else ''}.}}",
            rf"\smallskip\centering{_select_font(font_size)}\setlength{{\tabcolsep}}{{{_LEAST_PADDING}pt}}",
            *content,
            rf"\end{{{environment}}}",
        ]
        if number % 10 == 0 or number == len(floats.contents) > 1:
            lines.append(r"\clearpage % LaTeX can hold only a few dozen floats that it has not yet placed.")
    return "\n".join([*lines, ""])
