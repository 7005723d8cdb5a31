"""Tests of text on terminals, in saved files and in LaTeX, where the encoding cannot represent every character."""

import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from studies import COMMAND, SMALL

from drapsweep.pipeline import open_study
from drapsweep.pipeline.api.result import CommandResult
from drapsweep.pipeline.report.tables import formats
from drapsweep.pipeline.report.tables.latex import escape_latex
from drapsweep.pipeline.report.tables.latex_layout import to_latex

# An environment in which Python uses ASCII for its streams and for file names.
STRICT_ASCII = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}


@pytest.mark.parametrize(
    ("encoding", "lines"),
    [
        ("utf-8", ["é ≈ 1", "λ         x", "───  ──────", "0.5  1 ± ∞²"]),
        ("cp1252", ["é ~ 1", "lambda         x", "------  --------", "0.5     1 ± inf²"]),
        ("ascii", ["e ~ 1", "lambda            x", "------  -----------", "0.5     1 +/- inf^2"]),
    ],
)
def test_a_printed_table_is_readable_and_aligned_in_any_encoding(monkeypatch, encoding, lines):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", stream)
    print(
        CommandResult(formats.to_terminal(formats.Table("é ≈ 1", ["λ", "x"], [["0.5", "1 ± ∞²"]], 1))),
        end="",
        flush=True,
    )
    assert stream.buffer.getvalue().decode(encoding).splitlines() == lines


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_label_that_the_locale_could_not_decode_is_saved_as_text(drapsweep, on_client, encoding):
    label = "café".encode(encoding).decode("ascii", "surrogateescape")  # as Python reads it under an ASCII locale
    assert drapsweep("run", *SMALL, "trials=1", f"label={label}", "output=out", *on_client).status == 0
    assert "label: café" in Path("out/study.yaml").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can have ASCII as the encoding of file names")
def test_commands_work_under_strict_ascii_and_cp1252(on_client):
    def call(environment, *arguments):
        return subprocess.run(
            [*COMMAND, *arguments], env=os.environ | environment, capture_output=True, check=True
        ).stdout

    arguments = ["run", *SMALL, "trials=2", *on_client]
    call(STRICT_ASCII, *arguments, "label=é≈λ", "output=été")
    assert open_study("été").attrs["label"] == "é≈λ"
    shutil.copy("été/study.yaml", "study.yaml")
    with Path("study.yaml").open("a", encoding="utf-8") as file:
        file.write("output: été\n")
    assert "mean +/- MCSE" in call(STRICT_ASCII, "run", "study.yaml").decode("ascii")
    table = call({"PYTHONIOENCODING": "cp1252"}, *arguments, "output=été").decode("cp1252")
    assert "mean ± MCSE" in table
    assert "\n---------  ----" in table
    assert "?" not in table


@pytest.mark.parametrize(
    ("text", "source"),
    [
        ("λ ≈ 0.5°", r"$\lambda$ $\approx$ 0.5$^\circ$"),
        ("Ångström, Dvořák, e\u0301", r"\r{A}ngstr\"{o}m, Dvo\v{r}\'{a}k, \'{e}"),
        ("10⁻³ µm, -2, é-2", r"10$^-$$^3$ $\mu$m, $-$2, \'{e}-2"),
        ("Wałęsa, 5 €, ½", r"Wa\l{}esa, 5 EUR, 1/2"),
        ("Шум ☃ 中", "Shum {[}snowman] {[}U+4E2D]"),
        ("＼input＄", r"\textbackslash{}input\$"),  # full-width forms must not become LaTeX's syntax
        ("\udcc3\udca9", r"\'{e}"),  # the UTF-8 bytes of é, left undecoded as surrogates
    ],
)
def test_latex_typesets_the_characters_that_it_can_and_spells_out_the_rest(text, source):
    assert escape_latex(text) == source


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_pdflatex_compiles_a_table_of_any_characters():
    # Latin, Greek and Cyrillic; more letters and symbols; full-width forms; a CJK character, surrogates and an emoji.
    codes = [*range(0x500), *range(0x1E00, 0x2400), *range(0xFF00, 0xFF60), 0x4E2D, 0xD800, 0xDCE9, 0x1F600]
    texts = ["".join(map(chr, codes[start : start + 16])) for start in range(0, len(codes), 16)]
    tables = "".join(to_latex(formats.Table(text, [text], [[text]], 1)) + r"\clearpage" for text in texts)
    document = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{tables}\end{{document}}"
    Path("paper.tex").write_text(document, "ascii")
    process = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], stdin=subprocess.DEVNULL, capture_output=True)
    assert process.returncode == 0, process.stdout[-1000:]
    assert b"Missing character" not in Path("paper.log").read_bytes()
