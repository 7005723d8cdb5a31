"""The compiling of LaTeX files with pdflatex, to find what does not fit the page."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

A4_PAGE = r"\documentclass[a4paper]{article}\usepackage[margin=2cm]{geometry}"
TWO_COLUMNS = r"\documentclass[a4paper,twocolumn]{article}"


def overflows(tex_files, folder, two_columns=False, preamble=None) -> list[str]:
    """Input the files one after another in a document, and return the lines of its log about errors and overflows.

    The document is A4 with margins of 2 cm, or a two-column article, unless a preamble is given. It is compiled in
    `folder`, as document.tex. The calling test is skipped if pdflatex is missing.
    """
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    lines = [preamble or (TWO_COLUMNS if two_columns else A4_PAGE), r"\usepackage{booktabs}", r"\begin{document}"]
    for index, path in enumerate(tex_files):
        # A copy is input, since a test's path can hold characters that LaTeX treats as syntax.
        name = f"input-{index}-{re.sub(r'[^A-Za-z0-9]', '-', Path(path).stem)}.tex"
        shutil.copy(path, folder / name)
        lines.append(rf"\input{{{name}}}")
    (folder / "document.tex").write_text("\n".join([*lines, r"\end{document}", ""]), "ascii")
    process = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "document.tex"],
        cwd=folder,
        env={**os.environ, "max_print_line": "1000"},  # so that the log's lines are not wrapped
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    log = (folder / "document.log").read_text("latin-1")
    problems = re.findall(r"^(?:! |Overfull \\[hv]box|LaTeX Warning: Float too large).*", log, re.MULTILINE)
    return problems or ([f"pdflatex exited with status {process.returncode}"] if process.returncode else [])
