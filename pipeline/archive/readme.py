"""The README of an archive, which says what it holds and how to repeat the study."""

import shlex
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from drapsweep.pipeline.archive.environment import REQUIREMENTS_FILE, computing_invocations, describe_environment
from drapsweep.pipeline.archive.user_files import UserFiles
from drapsweep.pipeline.config.parse.arguments import BEST_FILE, STUDY_FILE
from drapsweep.pipeline.messages import format_count, format_duration
from drapsweep.pipeline.store.folder import STORE
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.named_files import USER_FILES
from drapsweep.pipeline.study.settings import StopReason
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Array

README_FILE = "README.md"
_DESCRIPTIONS = {
    "report": "the tables and figures; open `report/report.html`",
    STORE: "the results, in Zarr format 3",
    STUDY_FILE: "the study",
    "tune.yaml": "the race or search",
    "find.yaml": "the search for a limit",
    BEST_FILE: "a study of its winners",
    USER_FILES: "the author's own code, configs and data",
    REQUIREMENTS_FILE: "the versions of the packages",
}


def _commands(*lines: str) -> str:
    return "\n".join(["```sh", *lines, "```"])


def _bullets(items: Iterable[str]) -> str:
    return "\n".join(f"- {item}" for item in items)


def _timeout(results: Results, status: Array) -> list[str]:
    """Return the study's `timeout=` if any run has failed, because such a run may otherwise never end."""
    arguments = [word for each in results.provenance.invocations for word in shlex.split(each.command)]
    return [word for word in arguments if word.startswith("timeout=")][-1:] if (status == Status.FAILED).any() else []


def _comparison(sweep: Sweep) -> str:
    """Return a program that compares the repeated study with the archived one."""
    lines = ['archived, repeated = open_study("."), open_study("repeat")']
    if len(sweep.zipped) == 1 and not sweep.sample:  # a study file lists the points of a single key as a plain axis
        name = keys.dimension_name(sweep.zipped[0])
        lines.append(f'archived = archived.swap_dims(point="{name}").drop_vars("point").sortby("{name}")')
    variable = "phase_error" if sweep.solves else "bound"
    lines += [
        f"done = archived.{variable}.notnull().values",
        f"assert_array_equal(repeated.{variable}.values[done], archived.{variable}.values[done])",
    ]
    imports = ["from numpy.testing import assert_array_equal", "from drapsweep.pipeline import open_study"]
    return "\n".join(["```python", *imports, "", *lines, "```"])


def _how_to_repeat(results: Results, status: Array, names: Collection[str]) -> Iterator[str]:
    """Yield the paragraphs on the commands that repeat the study, and on which runs those compute."""
    provenance = results.provenance
    extra = _timeout(results, status)
    yield _commands(shlex.join(["drapsweep", "run", STUDY_FILE, "output=repeat", *extra]))
    yield (
        "That works from any folder if you give the path of `study.yaml`. It uses this machine's cores, unless you add "
        "`cluster=`."
    )
    if provenance.latest_search and provenance.latest_search.verb == "find":
        yield "The study looked for a limit. That command runs every value on every trial, far more than the runs here."
        yield "This one repeats the search itself, and takes only the runs that it needs:"
        yield _commands(shlex.join(["drapsweep", "find", "find.yaml", "output=repeat-search", *extra]))
    elif provenance.was_raced:
        yield "The study was tuned. That command runs every candidate on every trial, which includes all the runs here."
        if "tune.yaml" in names:
            yield "This one repeats the last race or search itself, and takes only the runs that it needs:"
            yield _commands(shlex.join(["drapsweep", "tune", "tune.yaml", "output=repeat-tuning", *extra]))
    elif (status == Status.PENDING).any():
        yield "It also computes the runs that are pending here."
    if provenance.stop:
        reasons = provenance.reasons(results.grid.layout)
        yield "The study has a stopping rule, which `study.yaml` applies again."
        if (
            np.isin(reasons, [StopReason.FIXED, StopReason.EARLIER_RULE]).any()
            or len(computing_invocations(provenance)) > 1
        ):
            yield (
                "Several commands have added trials, so the rule may stop at other numbers of trials than here. To get "
                "every run, add `stop.settled=false stop.mcse=null`."
            )
    yield "This checks that the finished runs have the same bits:"
    yield _comparison(results.sweep)
    yield (
        "The bits are the same on the same kind of CPU and with the same versions, apart from the times in `seconds`. "
        "Otherwise each step agrees to rounding, which DR, KMDR, HIO and RAAR magnify on noisy data, so that only "
        "their statistics repeat."
    )


def _notes(results: Results, user_files: UserFiles) -> Iterator[str]:
    yield from user_files.notes
    for name, new_name in sorted(user_files.renamed.items()):
        yield f"The file that the store calls `{name}` is called `{new_name}` in `study.yaml`."
    invocations = computing_invocations(results.provenance)
    if any(each.versions != invocations[-1].versions for each in invocations):
        yield f"Several versions have computed runs. `{REQUIREMENTS_FILE}` has the last, so earlier runs may differ."
    backends = {each.backend for each in invocations} | set(results.sweep.values("backend"))
    if "backend" not in results.sweep.axes and len(backends - {None}) > 1:
        yield "Some runs come from another `backend` than that in `study.yaml`, and so repeat only to rounding."


def format_readme(title: str, results: Results, status: Array, user_files: UserFiles, names: Collection[str]) -> str:
    """Return the README. `status` has that of each run, and `names` are the entries at the top of the archive."""
    counts = ", ".join(f"{count:,} {each.name.lower()}" for each in Status if (count := int((status == each).sum())))
    seconds = sum(each.worker_seconds for each in results.provenance.invocations)
    took = f" They took {format_duration(seconds)} on one core." if seconds >= 1 else ""
    rows = [f"| `{name}` | {text} |" for name, text in _DESCRIPTIONS.items() if name in names]
    environment = describe_environment(results.provenance)
    blocks = [
        f"# {title}",
        f"This is an archive of a Monte Carlo study of phase retrieval, written by drapsweep. The study has "
        f"{format_count(status.size, 'run')}: {counts}.{took}",
        "\n".join(["| file | what it holds |", "|---|---|", *rows]),
    ]
    if len(user_files.folders) > 1:
        blocks.append(f"Files that have the same name as others are in `{'`, `'.join(user_files.folders[1:])}`.")
    if user_files.missing:
        blocks += [
            "## What is missing",
            "The study cannot be repeated from this archive alone. `drapsweep archive` said:",
        ]
        blocks.append(_bullets(user_files.missing))
    blocks += [
        "## Reading the results",
        "These run no code from the archive. They also take the zip itself in place of `.`, without unzipping it.",
        _commands("drapsweep status .", "drapsweep report . output=new-report"),
        "## Repeating the study",
        "Use the Python that is listed below, and a clone of drapsweep at the commit that is listed there:",
        _commands(f"pip install -r {REQUIREMENTS_FILE} PATH_OF_THE_CLONE"),
        f"The next command runs the code in `{USER_FILES}`, so read that first if you do not know its author."
        if any(each.files for each in user_files.code.values())
        else "Then run the study:",
        *_how_to_repeat(results, status, names),
        "## What computed the runs",
        _bullets(f"{heading}: {'; '.join(values)}" for heading, values in environment.items()),
    ]
    if notes := list(_notes(results, user_files)):
        blocks += ["## Notes", _bullets(notes)]
    return "\n\n".join(blocks) + "\n"
