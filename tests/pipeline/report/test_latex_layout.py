"""Tests that LaTeX tables fit the page and keep all their text."""

import random
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest
from latex import A4_PAGE, TWO_COLUMNS, overflows

from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.report.tables.latex import escape_latex
from drapsweep.pipeline.report.tables.latex_layout import to_latex

INTERVAL = "0.0451 [0.0432, 0.0470]"
TIE = "raar (relaxation=0.6), hio (relaxation=0.4) and 3 more"
NOTE = "The verdicts come from paired tests at 95% confidence. "
SMALL = Table("Phase error", ["algorithm", "runs"], [["raar", "100"], ["drap", "8"]], 1)
MAIN = Table(
    "The best method",
    ["diversity", "noise.snr_db", "best", "median [95% CI]", "failed", "verdict"],
    [["three", str(snr), TIE, INTERVAL, "0", "trade-off"] for snr in (10, 20, 30)],
    2,
    NOTE * 5,
)


def write_files(folder, sources):
    paths = [Path(folder, f"table{index}.tex") for index in range(len(sources))]
    for path, source in zip(paths, sources, strict=True):
        path.write_text(source, "ascii")
    return paths


def read_tabulars(source):
    """Return the header and the body of each tabular, each as a list of columns whose lines are joined."""

    def read_columns(text):
        lines = [line.removesuffix(r"\\").split(" & ") for line in text.splitlines() if line.endswith(r"\\")]
        return ["".join(column).replace(" ", "") for column in zip(*lines, strict=True)]

    tabulars = re.findall(r"\\toprule\n(.*?)\\midrule\n(.*?)\\bottomrule", source, re.DOTALL)
    return [(read_columns(header), read_columns(body)) for header, body in tabulars]


def escape_without_spaces(text):
    return escape_latex(text).replace(" ", "")


def assert_nothing_is_lost(table, source):
    """Check a table whose headings each start with their own number, as in `h3:`."""
    found = Counter()
    columns = {}
    for header, body in read_tabulars(source):
        for heading, text in zip(header, body, strict=False):
            columns[heading.split(":")[0]] = columns.get(heading.split(":")[0], "") + text
        found.update(header)
    notes = "".join(re.findall(r"\\raggedright\n(.*)\}\n", source)).replace(r"\allowbreak{}", "").replace(" ", "")
    for index, (heading, *cells) in enumerate(zip(table.header, *table.rows, strict=True)):
        expected, text = "".join(map(escape_without_spaces, cells)), columns.get(f"h{index}", "")
        repeats = max(len(text) // max(len(expected), 1), 1) if index < table.label_columns else 1
        assert text == expected * repeats
        assert escape_without_spaces(heading) in found or escape_without_spaces(heading) in notes
    for remark in table.remarks:
        assert escape_without_spaces(remark) in notes
    assert escape_without_spaces(table.title) in source.replace(r"\allowbreak{}", "").replace(" ", "") + notes


def generate_text(rng, length):
    words = [
        "raar",
        "noise.snr_db=10",
        INTERVAL,
        TIE,
        "-0.5 ± 0.1",
        "A. b: c?",
        "aVeryLongNameThatAUserChoseForAMethod",
    ]
    alphabet = rng.choice(["W", "m", "i.", "f)", "0", "bo", "&%$#_{}\\~^|<>[*]\"'`-", "λ→∑√…Åǖß—☃中²", words, words])
    separator = " " if alphabet is words else ""
    return separator.join(rng.choices(alphabet, k=length))[:length]


def generate_table(rng):
    columns, rows = rng.choice([(1, 3), (2, 130), (3, 0), (4, 6), (6, 30), (12, 8), (25, 3)])
    lengths = rng.choices([1, 4, 4, 9, 23, 60], k=columns)
    return Table(
        generate_text(rng, rng.choice([12, 70, 400])),
        [f"h{index}: {generate_text(rng, rng.choice([0, 6, 15, 40]))}" for index in range(columns)],
        [[generate_text(rng, rng.randint(0, length)) for length in lengths] for _ in range(rows)],
        rng.randint(0, min(columns, 5)),
        generate_text(rng, rng.choice([0, 100, 2000])),
        warnings=(NOTE,) * rng.randint(0, 2),
    )


@pytest.mark.parametrize(
    ("source", "problem"),
    [
        (r"\begin{table}\begin{tabular}{l}" + "W" * 80 + r"\end{tabular}\end{table}", r"Overfull \hbox"),
        (r"\begin{table}\begin{tabular}{l}" + r"a\\" * 80 + r"\end{tabular}\end{table}", "Float too large"),
        (r"\vbox to 1pt{a}", r"Overfull \vbox"),
        (r"\begin{table}[p]a\end{table}" * 80, "Too many unprocessed floats"),
        (r"a \nonsense", "Undefined control sequence"),
    ],
    ids=["wide", "tall", "box", "floats", "error"],
)
def test_the_check_catches_what_does_not_fit(tmp_path, source, problem):
    assert problem in overflows(write_files(tmp_path, [source]), tmp_path)[0]


def test_the_check_knows_the_width_of_a_column(tmp_path):
    files = write_files(tmp_path, [r"\noindent\rule{4in}{1pt}"])
    assert not overflows(files, tmp_path)
    assert overflows(files, tmp_path, two_columns=True)


def test_a_small_table_gives_little_latex():
    assert to_latex(SMALL).splitlines() == [
        r"\begin{table}",
        r"\caption{Phase error.}",
        r"\smallskip\centering\fontsize{8}{10}\selectfont\setlength{\tabcolsep}{3pt}",
        r"\begin{tabular*}{111pt}{@{\extracolsep{\fill}}lr@{}}",
        r"\toprule",
        r"algorithm & runs \\",
        r"\midrule",
        r"raar      & 100  \\",
        r"drap      & 8    \\",
        r"\bottomrule",
        r"\end{tabular*}",
        r"\end{table}",
    ]
    assert r"\fontsize{10}{12.5}" in to_latex(SMALL, font_size=10)


@pytest.mark.parametrize("size", [10, 11, 12])
def test_a_main_table_fits_a_journals_column_in_one_piece(tmp_path, size):
    source = to_latex(MAIN, width=3.1)
    assert source.count(r"\toprule") == source.count(r"\begin{table}") == 1
    assert "}lllrrl@" in source  # text is aligned left, even outside the labels
    preamble = rf"\documentclass[a4paper,twocolumn,{size}pt]{{article}}"
    assert not overflows(write_files(tmp_path, [source]), tmp_path, preamble=preamble)


def test_an_ordinary_table_fits_an_article_with_default_margins(tmp_path):
    source = to_latex(Table("Errors", ["algorithm", *["the median wavefront error"] * 6], [["ap", *["0.123"] * 6]], 1))
    assert not overflows(write_files(tmp_path, [source]), tmp_path, preamble=r"\documentclass[a4paper]{article}")


def test_a_wide_table_is_split_into_parts_that_repeat_the_labels():
    table = Table("Wide", ["algorithm", *"abcdefgh"], [["raar", *[INTERVAL] * 8]], 1)
    tabulars = read_tabulars(to_latex(table))
    assert [header for header, _ in tabulars] == [["algorithm", *"abcd"], ["algorithm", *"efgh"]]
    assert [body[0] for _, body in tabulars] == ["raar", "raar"]


def test_thousands_of_rows_continue_under_one_table_number(tmp_path):
    source = to_latex(replace(SMALL, rows=[["raar", str(number)] for number in range(3000)]))
    floats = source.count(r"\begin{table}")
    assert floats > 52  # the number that LaTeX can hold
    assert source.count("algorithm & runs") == source.count("(continued)") + 1 == floats
    assert not overflows(write_files(tmp_path, [source, to_latex(MAIN)]), tmp_path)
    assert re.findall(r"numberline \{(\d+)\}", (tmp_path / "document.aux").read_text("ascii")) == ["1"] * floats + ["2"]


def test_text_that_is_taller_than_a_page_is_kept(tmp_path):
    text = NOTE * 60
    table = Table(f"Title {text}", [f"h0: {text}", "h1:"], [["a", text], [text, "b"]], 1, f"Note {text}")
    source = to_latex(table, width=2, font_size=10)
    assert_nothing_is_lost(table, source)
    assert not overflows(write_files(tmp_path, [source]), tmp_path, two_columns=True)


@pytest.mark.parametrize(
    ("preamble", "widths"),
    [
        (A4_PAGE, [None, 5, 9]),
        (TWO_COLUMNS, [None, 2.5, 3.1, 3.4, 4]),
        (r"\documentclass[a4paper,12pt]{article}\setlength{\textwidth}{2in}", [2]),
    ],
    ids=["a4", "two columns", "two inches"],
)
def test_generated_tables_fit_and_lose_nothing(tmp_path, preamble, widths):
    rng = random.Random(len(widths))
    sources = []
    for _ in range(15):
        table = generate_table(rng)
        sources.append(to_latex(table, rng.choice(widths), rng.choice([None, None, 5, 6.5, 7, 9, 10, 12])))
        assert_nothing_is_lost(table, sources[-1])
    assert not overflows(write_files(tmp_path, sources), tmp_path, preamble=preamble)
