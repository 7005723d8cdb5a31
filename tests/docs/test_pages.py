"""Tests that the manual agrees with the source: its reference pages, commands, code examples and file names."""

import inspect
import re
import shlex
import subprocess
import sys
import tomllib

import pytest
from studies import ROOT

from drapsweep import pipeline, solver
from drapsweep.pipeline.cli import usage
from drapsweep.pipeline.commands import COMMANDS
from drapsweep.pipeline.config.parse.catalogue import catalogue
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.study.keys import selecting_key
from drapsweep.pipeline.study.variables import VARIABLES

REFERENCE = ROOT / "docs" / "reference"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC = {name: getattr(package, name) for package in (pipeline, solver) for name in package.__all__}


def read_page(page):
    return page.read_text("utf-8")


def code_blocks(page, language):
    """Return the page's fenced code blocks whose language matches the pattern `language`."""
    return re.findall(rf"^```(?:{language})\n(.*?)^```", read_page(page), re.DOTALL | re.MULTILINE)


def study_commands():
    """Yield the manual's `run`, `plan`, `tune` and `find` commands, except those that need a YAML file."""
    for page in PAGES:
        for line in "".join(code_blocks(page, "sh")).replace("\\\n", "").splitlines():
            arguments = shlex.split(line, comments=True)
            if arguments[1:2] in (["run"], ["plan"], ["tune"], ["find"]) and ".yaml" not in line:
                yield pytest.param(arguments[1], arguments[2:], id=f"{page.stem}: {' '.join(arguments[1:4])}")


def test_the_reference_is_up_to_date(tmp_path):
    subprocess.run([sys.executable, "-m", "docs.generate", tmp_path], cwd=ROOT, check=True)
    written = sorted(tmp_path.iterdir())
    assert len(written) == 5
    for page in written:
        assert read_page(REFERENCE / page.name) == read_page(page), "run make docs"


def test_the_reference_has_every_key_choice_and_variable():
    keys = {each.name for command in COMMANDS for each in usage.command_keys(command)}
    choices = {f"{selecting_key(group)}={name}" for group, files in catalogue().items() for name in files}
    expected = {re.sub("^(algorithm|study)=", "", name) for name in (*keys, *choices, *VARIABLES, *COMMANDS)}
    pages = "".join(read_page(REFERENCE / f"{name}.md") for name in ("keys", "commands", "algorithms", "variables"))
    entries = set(re.findall(r"^(?:\||#+) `([^`]+)`", pages, re.MULTILINE))
    assert expected - entries == set()


@pytest.mark.parametrize("name", [name for name in PUBLIC if not name.endswith("Error")])
def test_every_public_argument_is_described(name):
    section = read_page(REFERENCE / "python.md").split(f"### `{name}`\n")[1].split("\n#")[0]
    arguments, _, _ = section.partition("**It returns:**")
    described = re.findall(r"^\| `(\w+)` \|", arguments, re.MULTILINE)
    assert described == list(inspect.signature(PUBLIC[name]).parameters)


@pytest.mark.parametrize(("command", "arguments"), list(study_commands()))
def test_each_study_in_the_manual_is_valid(command, arguments, monkeypatch):
    monkeypatch.chdir(ROOT)
    assert load_study(arguments, command).options.trials > 0


def test_the_examples_for_contributors_match_the_source():
    # An example that starts with "# to add" is not in the source. test_keys_and_variables.py tries it out.
    examples = [
        each for each in code_blocks(ROOT / "CONTRIBUTING.md", "python|yaml") if not each.startswith("# to add")
    ]
    assert len(examples) == 6
    for example in examples:
        name, _, body = example.partition("\n")
        for part in re.split(r"^ *\.\.\.\n", body, flags=re.MULTILINE):
            assert part in read_page(ROOT / name.removeprefix("# "))


def test_the_files_that_pages_and_docstrings_name_exist():
    named = {name for page in PAGES for name in re.findall(r"`(\w+/[\w/]+\.py)`", read_page(page))}
    for folder in ("solver", "pipeline", "benchmarks"):
        named |= {
            name for file in (ROOT / folder).rglob("*.py") for name in re.findall(r"docs/[\w/-]+\.md", read_page(file))
        }
    assert len(named) > 40
    assert [name for name in named if not (ROOT / name).exists() and not (ROOT / "pipeline" / name).exists()] == []


def test_an_installed_copy_has_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {path.parent for top in ("conf", "pipeline", "solver") for path in (ROOT / top).rglob("*.py")}
    assert {".".join(["drapsweep", *folder.relative_to(ROOT).parts]) for folder in folders} <= set(listed)
