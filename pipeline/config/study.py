"""The `Study` class, and the functions that build one from a command's arguments.

A sweep is the experiment as plain data. A study is a validated sweep together with its output folder, its cluster and
the user's files. A choice is one option of a config group, as `drap` is of the group `algorithm`.
"""

import dataclasses
import json
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from drapsweep.pipeline.config.checks.study_modes import check_study_modes, fill_in_metrics, implied_defaults
from drapsweep.pipeline.config.checks.validate import find_unaffordable, validate
from drapsweep.pipeline.config.clusters import Cluster
from drapsweep.pipeline.config.compose.alternatives import read_alternatives
from drapsweep.pipeline.config.compose.functions import FunctionsByGroup
from drapsweep.pipeline.config.compose.merged_config import MergedConfig, is_from_builtin_preset
from drapsweep.pipeline.config.compose.search_path import build_search_path
from drapsweep.pipeline.config.compose.tree import ConfigTree
from drapsweep.pipeline.config.expand import joining
from drapsweep.pipeline.config.expand.assemble import AssembledStudy, assemble
from drapsweep.pipeline.config.expand.intervals import Ranges, at_the_ends, check_sample
from drapsweep.pipeline.config.parse.arguments import Arguments, output_argument, read_arguments, without_recompute
from drapsweep.pipeline.config.parse.config_log import log, log_each_message_once
from drapsweep.pipeline.config.resolve.metrics import check_metrics_against_parameters
from drapsweep.pipeline.config.resolve.resolution import resolve_config
from drapsweep.pipeline.config.study_file import tuning_content
from drapsweep.pipeline.messages import format_list
from drapsweep.pipeline.paths import expand_user
from drapsweep.pipeline.sources.saved_code import CodeByName, save_code
from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.digest import digest
from drapsweep.pipeline.study.limits import check_dataset_names
from drapsweep.pipeline.study.settings import SEARCH_COMMANDS, StudyOptions
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import distinct, format_value
from drapsweep.pipeline.worker.components import Attachments, build_choice
from drapsweep.solver.errors import InputError


@dataclass(frozen=True)
class Study:
    """A validated sweep, with its options, its output folder, its cluster and the user's code."""

    sweep: Sweep
    options: StudyOptions
    attachments: Attachments
    output: Path
    cluster: Cluster
    cluster_choice: Choice  # the choice from the `cluster` group that `cluster` was built from
    command: str  # the command line, in a form that finds the same output folder when it is run again
    folders: tuple[Path, ...]  # where the user's choices, code and files are looked for
    has_own_files: bool  # whether any of the sweep's choices is defined by a file of the user's
    ranges: Ranges  # for each key that is an interval, the range of values that each algorithm accepts
    directory: str = ""  # the working directory of the command; a detached driver may run in another
    resume_command: str = ""  # the command without recompute=, which would replace the new results as well
    functions: FunctionsByGroup | None = None  # all that a Python caller gave, including any that the sweep omits
    code: CodeByName = field(default_factory=dict)  # the source of the user's code, for the store to keep
    tuning: str = ""  # for `tune` and `find`, the content of a study file that asks for the same search, as JSON

    def __getstate__(self) -> dict[str, object]:
        """Leave out `functions`, which pickle may refuse. `attachments` holds the functions that the sweep uses."""
        return vars(self) | {"functions": None}

    @property
    def needed_folders(self) -> tuple[Path, ...]:
        """The folders of the user's choices, code and data. It is empty if the study uses nothing of the user's."""
        return self.folders if self.has_own_files or self.sweep.fingerprints else ()


def output_folder(options: StudyOptions, default_name: str) -> Path:
    """Return the folder that `output=` names, or `outputs/<default_name>` if that key is not set."""
    text = options.output
    if not text:
        return Path("outputs", default_name)
    # This matches a control character, a byte that could not be decoded, or a URL such as s3://bucket.
    if re.search(r"[\x00-\x1f\ud800-\udfff]|^\w\w+://", text):
        raise InputError(f"output={text!r} cannot be used: give a local folder, without control characters.")
    return expand_user(text, "output")


def _validate_intervals(assembled: AssembledStudy) -> None:
    """Raise InputError if the sweep is invalid when any key is at either end of its interval."""
    sweep = assembled.sweep
    if not sweep.intervals:
        return
    try:
        validate(at_the_ends(sweep, assembled.ranges), assembled.attachments)
    except InputError as error:
        spans = format_list([f"{key}={span}" for key, span in sweep.intervals.items()])
        raise InputError(f"The study is invalid at an end of {spans}: {error}") from None


def _assemble_affordable(tree: ConfigTree, config: MergedConfig, folders: Sequence[Path]) -> AssembledStudy:
    """Assemble the study, without any algorithm of several stages that a built-in preset lists but cannot afford.

    So a preset still runs under a small budget. If the user lists such an algorithm, it is refused later.
    """
    assembled = assemble(tree, config, folders)
    listed = config.get("algorithm")
    if not is_from_builtin_preset(listed) or assembled.sweep.intervals:
        return assembled
    unaffordable = find_unaffordable(assembled.sweep.cells, assembled.attachments)
    names = distinct([method.algorithm.name for method, _ in unaffordable if method.algorithm.stages])
    if not names:
        return assembled
    log.warning(
        f"The preset's {format_list(names)} would not reach the last stage in so short a run, and are left out."
    )
    config.put(dataclasses.replace(listed, value=[name for name in listed.value if name not in names]))
    return assemble(tree, config, folders)


def _repeatable_command(arguments: Arguments, config: MergedConfig, output: Path) -> str:
    """Return the command in a form that finds the same output folder when it is run again.

    If `output` contains `${now:...}`, the folder that it resolved to is appended to the command.
    """
    if any(each.key == "output" and "${now:" in format_value(each.value) for each in config.all_assignments):
        return f"{arguments.command} {shlex.quote(output_argument(output))}"
    return arguments.command


def _without_recompute(command: str, config: MergedConfig) -> str:
    """Return the command with recompute switched off, even if a file sets it."""
    command = without_recompute(command)
    is_in_a_file = any(each.key == "recompute" and each.location for each in config.all_assignments)
    return f"{command} recompute=null" if is_in_a_file else command


def build_study(arguments: Arguments, command: str, functions: FunctionsByGroup | None = None) -> Study:
    """Build and check the study that the parsed arguments describe, by running the stages of this package in order.

    `command` is the name of the command, such as "run". `functions` holds the choices and metrics that a Python
    caller gave. A sweep such as `+experiment=a,b` changes which keys are set. Each of its values is then an alternative
    config, whose sweep is assembled separately and joined with the others.
    """
    assembled_by_name = {}
    names = set()
    with log_each_message_once():
        search = build_search_path(arguments)
        tree = ConfigTree(search.config_dirs, functions)
        for alternative in read_alternatives(arguments, search, tree):
            # The implied defaults depend on the user's keys, so the layers are merged without them, and then with them.
            config = MergedConfig(
                [implied_defaults(MergedConfig(alternative.layers, tree), command), *alternative.layers], tree
            )
            resolved_tree = resolve_config(config, alternative, tree, search.folders)
            assembled_by_name[str(alternative)] = _assemble_affordable(resolved_tree, config, search.folders)
            names.add(alternative.name)
    assembled = joining.join_alternatives(assembled_by_name)
    sweep = assembled.sweep
    check_sample(sweep, config, is_searching=command in SEARCH_COMMANDS)
    check_metrics_against_parameters(sweep)
    check_dataset_names(sweep)
    _validate_intervals(assembled)
    validate(sweep, assembled.attachments)
    options = fill_in_metrics(assembled.options, sweep, command)
    check_study_modes(options, sweep, assembled.attachments, config, command)
    name = names.pop() if len(names) == 1 else "study"
    output = output_folder(options, f"{name}-{digest(sweep)}")
    command_line = _repeatable_command(arguments, config, output)
    return Study(
        sweep=sweep,
        options=options,
        attachments=assembled.attachments,
        output=output,
        cluster=build_choice(assembled.cluster, Attachments()),
        cluster_choice=assembled.cluster,
        command=command_line,
        folders=tuple(dict.fromkeys([*search.folders, *assembled.data_folders])),
        has_own_files=any(tree.has_users_file(group, name) for group, named in sweep.choices.items() for name in named),
        ranges=assembled.ranges,
        directory=str(Path.cwd()),
        resume_command=_without_recompute(command_line, config),
        functions=functions,
        code=save_code(sweep, assembled.attachments.code, tree.functions),
        tuning=json.dumps(tuning_content(sweep, options)) if command in SEARCH_COMMANDS else "",
    )


def load_study(arguments: Sequence[str], command: str = "run", functions: FunctionsByGroup | None = None) -> Study:
    """Return the study that a command's arguments describe, or raise InputError if it is invalid."""
    parsed = read_arguments(command, arguments)
    if parsed.show_config_only:
        raise InputError("--cfg is for the command line. In Python, plan_study shows a study's config.")
    return build_study(parsed, command, functions)
