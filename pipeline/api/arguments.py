"""Argument parsing for the public functions that work on an existing study's folder."""

from pathlib import Path

from drapsweep.pipeline.config.parse.arguments import Arguments, read_arguments, require_subject
from drapsweep.pipeline.config.parse.overrides import parse_free_text
from drapsweep.pipeline.config.parse.python_arguments import Overrides, to_arguments_with_subject
from drapsweep.pipeline.paths import expand_user
from drapsweep.solver.errors import InputError


def parse_folder_arguments(command: str, study: Overrides, overrides: Overrides = ()) -> tuple[Path, Arguments]:
    """Return the study's folder and the command's parsed arguments.

    `study` has one of three forms: a folder such as "outputs/a", all the command's arguments such as
    "outputs/a algorithm=ap", or a mapping such as {"output": "outputs/a"}. `overrides` are further arguments.
    """
    arguments = read_arguments(command, to_arguments_with_subject(study, overrides))
    # The subject is the positional argument. If there is none, output= names the folder in its place.
    for setting in arguments.settings:
        if setting.key == "output" and arguments.subject is None:
            arguments.subject = expand_user(parse_free_text(setting.text) or "", "output")
            arguments.settings.remove(setting)
            break
    return require_subject(command, arguments), arguments


def parse_only_folder(command: str, study: Overrides) -> Path:
    """Return the study's folder, and raise InputError if any key is given as well."""
    folder, arguments = parse_folder_arguments(command, study)
    if arguments.settings:
        raise InputError(f"{command} takes only a folder: leave out {arguments.settings[0].key}.")
    return folder
