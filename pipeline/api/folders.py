"""The arguments of the functions that start from a study's folder."""

from pathlib import Path

from drapsweep.pipeline.config.parse.arguments import Arguments, read_arguments, subject_of
from drapsweep.pipeline.config.parse.mappings import Overrides, subject_and_words
from drapsweep.pipeline.config.parse.overrides import free_text
from drapsweep.pipeline.paths import expand_user
from drapsweep.solver.errors import InputError


def folder_and_words(command: str, study: Overrides, overrides: Overrides = ()) -> tuple[Path, Arguments]:
    """`study` is the folder; or all the command's words; or a mapping, with the folder under `output`."""
    words = read_arguments(command, subject_and_words(study, overrides))
    for setting in words.settings:
        if setting.key == "output" and words.subject is None:
            words.subject = expand_user(free_text(setting.text) or "", "output")
            words.settings.remove(setting)
            break
    return subject_of(command, words), words


def only_folder(command: str, study: Overrides) -> Path:
    folder, words = folder_and_words(command, study)
    if words.settings:
        raise InputError(f"{command} takes only a folder: leave out {words.settings[0].key}.")
    return folder
