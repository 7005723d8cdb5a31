"""A study: a validated sweep, and where and on what it runs."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from drapsweep.pipeline.config.checks.questions import check_questions, implied, with_metrics
from drapsweep.pipeline.config.checks.validate import validate
from drapsweep.pipeline.config.clusters import Cluster
from drapsweep.pipeline.config.compose.functions import ByGroup
from drapsweep.pipeline.config.compose.merged_config import MergedConfig
from drapsweep.pipeline.config.compose.presets import read_alternatives
from drapsweep.pipeline.config.compose.search_path import search_path
from drapsweep.pipeline.config.compose.tree import Tree
from drapsweep.pipeline.config.expand import presets
from drapsweep.pipeline.config.expand.assemble import Assembled, assemble
from drapsweep.pipeline.config.expand.intervals import Ranges, at_the_ends, check_sample
from drapsweep.pipeline.config.parse.arguments import Arguments, output_word, read_arguments, without_recompute
from drapsweep.pipeline.config.parse.notes import each_once
from drapsweep.pipeline.config.resolve.metrics import check_metrics_against_parameters
from drapsweep.pipeline.config.resolve.resolution import resolve_config
from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.paths import expand_user
from drapsweep.pipeline.study.digest import digest
from drapsweep.pipeline.study.limits import check_dataset_names
from drapsweep.pipeline.study.settings import Choice, StudyOptions
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import format_value
from drapsweep.pipeline.worker.components import Attachments, build
from drapsweep.solver.errors import InputError


@dataclass(frozen=True)
class Study:
    sweep: Sweep
    options: StudyOptions
    attachments: Attachments
    output: Path
    cluster: Cluster
    cluster_choice: Choice  # that it was built from
    command: str
    folders: tuple[Path, ...]  # where the user's choices, code and files are looked for
    has_own_files: bool  # among its choices
    ranges: Ranges  # that the algorithms accept of the keys that are intervals
    directory: str = ""  # in which the command was given; a detached driver may run in another
    resume_command: str = ""  # the command without recompute=, which would replace the new results as well
    functions: ByGroup | None = None  # all that a Python caller gave, whether the sweep uses them or not

    def __getstate__(self) -> dict[str, object]:
        """Leave out the functions, which pickle may refuse. The attachments hold those that the sweep uses."""
        return vars(self) | {"functions": None}

    @property
    def needed_folders(self) -> tuple[Path, ...]:
        """None, if it uses nothing of the user's."""
        return self.folders if self.has_own_files or self.sweep.fingerprints else ()


def output_folder(options: StudyOptions, default_name: str) -> Path:
    """The folder that `output=` names; without it, one in outputs/."""
    text = options.output
    if not text:
        return Path("outputs", default_name)
    if re.search(r"[\x00-\x1f\ud800-\udfff]|^\w\w+://", text):
        raise InputError(f"output={text!r} cannot be used: give a local folder, without control characters.")
    return expand_user(text, "output")


def _validate_intervals(assembled: Assembled) -> None:
    sweep = assembled.sweep
    if not sweep.intervals:
        return
    try:
        validate(at_the_ends(sweep, assembled.ranges), assembled.attachments)
    except InputError as error:
        spans = listed([f"{key}={span}" for key, span in sweep.intervals.items()])
        raise InputError(f"At an end of {spans}: {error}") from None


def _repeatable(words: Arguments, given: MergedConfig, output: Path) -> str:
    """The command, as it finds the same folder at another time."""
    if any(each.key == "output" and "${now:" in format_value(each.value) for each in given.written):
        return f"{words.command} {shlex.quote(output_word(output))}"
    return words.command


def _without_recompute(command: str, given: MergedConfig) -> str:
    """Return the command with recompute switched off, even if a file sets it."""
    command = without_recompute(command)
    is_in_a_file = any(each.key == "recompute" and each.place for each in given.written)
    return f"{command} recompute=null" if is_in_a_file else command


def study_of(words: Arguments, command: str, functions: ByGroup | None = None) -> Study:
    found = {}
    names = set()
    with each_once():
        search = search_path(words)
        tree = Tree(search.config_dirs, functions)
        for alternative in read_alternatives(words, search, tree):
            given = MergedConfig([implied(MergedConfig(alternative.layers, tree), command), *alternative.layers], tree)
            settled = resolve_config(given, alternative, tree, search.folders)
            found[str(alternative)] = assemble(settled, given, search.folders)
            names.add(alternative.name)
    assembled = presets.joined(found)
    sweep = assembled.sweep
    check_sample(sweep, given, searched=command == "tune")
    check_metrics_against_parameters(sweep)
    check_dataset_names(sweep)
    _validate_intervals(assembled)
    validate(sweep, assembled.attachments)
    options = with_metrics(assembled.options, sweep, command)
    check_questions(options, sweep, assembled.attachments, given, command)
    name = names.pop() if len(names) == 1 else "study"
    output = output_folder(options, f"{name}-{digest(sweep)}")
    typed = _repeatable(words, given, output)
    return Study(
        sweep=sweep,
        options=options,
        attachments=assembled.attachments,
        output=output,
        cluster=build(assembled.cluster, Attachments()),
        cluster_choice=assembled.cluster,
        command=typed,
        folders=tuple(dict.fromkeys([*search.folders, *assembled.data_folders])),
        has_own_files=any(tree.is_own_file(group, name) for group, named in sweep.choices.items() for name in named),
        ranges=assembled.ranges,
        directory=str(Path.cwd()),
        resume_command=_without_recompute(typed, given),
        functions=functions,
    )


def load_study(arguments: Sequence[str], command: str = "run", functions: ByGroup | None = None) -> Study:
    """The study that a command's words describe. It raises InputError rather than let a bad one start."""
    words = read_arguments(command, arguments)
    if words.only_shows:
        raise InputError("--cfg is for the command line. In Python, plan_study shows a study's config.")
    return study_of(words, command, functions)
