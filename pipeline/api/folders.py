"""The arguments of the functions that start from a study's folder."""

from pathlib import Path

from drapsweep.pipeline.config.mappings import Overrides, subject_and_words
from drapsweep.pipeline.config.overrides import free_text
from drapsweep.pipeline.config.words import Words, read_words, subject_of
from drapsweep.pipeline.schema.paths import expand_user
from drapsweep.solver.errors import InputError


def folder_and_words(command: str, study: Overrides, overrides: Overrides = ()) -> tuple[Path, Words]:
    """`study` is the folder; or all the command's words; or a mapping, with the folder under `output`."""
    words = read_words(command, subject_and_words(study, overrides))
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
