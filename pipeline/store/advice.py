"""The commands that messages advise for a stored study."""

import json
import shlex
from collections.abc import Iterable, Sequence
from pathlib import Path

import yaml

from drapsweep.pipeline.config.parse.arguments import (
    STUDY_FILE,
    Arguments,
    output_word,
    read_arguments,
    study_file_words,
    without_recompute,
)
from drapsweep.pipeline.config.parse.catalogue import catalogue
from drapsweep.pipeline.config.parse.mappings import words_of
from drapsweep.pipeline.config.parse.notes import unsaid
from drapsweep.pipeline.config.parse.overrides import free_text
from drapsweep.pipeline.paths import path_text
from drapsweep.pipeline.store.provenance import Invocation, Provenance, study_file_text
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.solver.errors import InputError


def format_command(command: str, sweep: Sweep) -> str:
    """Return the command as it is, or as a Python call if the sweep has functions that no shell can give."""
    arguments = []
    for argument, named in (("algorithms", sweep.choices["algorithm"]), ("metrics", sweep.metrics)):
        if names := [name for name, each in named.items() if each.is_from_python]:
            entries = ", ".join(f'"{name}": {name.replace("-", "_")}' for name in names)
            arguments.append(f"{argument}={{{entries}}}")
    if not arguments:
        return command
    _, verb, *words = shlex.split(command)
    return f"{verb}_study({json.dumps(words, ensure_ascii=False)}, {', '.join(arguments)})"


def _parse(invocation: Invocation) -> Arguments | None:
    """Return the words of a recorded command, or None if they cannot be read from the present folder."""
    try:
        with unsaid():
            return read_arguments(invocation.verb, shlex.split(invocation.command)[2:])
    except InputError:
        return None


def _missing_config_dirs(sweep: Sweep, provenance: Provenance) -> list[Path]:
    """Return the folders of the user's files that study.yaml does not lead to.

    The study.yaml of format 1 names no folders. A later one names them as they were before any move.
    """
    ours = catalogue()
    if not sweep.fingerprints and all(name in ours[group] for group, named in sweep.choices.items() for name in named):
        return []
    recorded = list(map(Path, provenance.folders))
    if all(folder.is_dir() for folder in recorded):
        return [] if provenance.has_every_status else recorded
    typed = (folder for words in map(_parse, provenance.invocations) if words for folder in words.config_dirs)
    return [folder for folder in dict.fromkeys(typed) if folder.is_dir()]


def study_file_command(folder: Path, sweep: Sweep, provenance: Provenance, more: Iterable[str] = ()) -> str:
    """Return the command that asks for every run of the study in a folder, with `more` words after it."""
    found = [f"--config-dir={path_text(each)}" for each in _missing_config_dirs(sweep, provenance)]
    words = study_file_words(folder)
    if not (folder / STUDY_FILE).is_file():  # as when only the store was copied
        words = [*words_of(yaml.safe_load(study_file_text(sweep, provenance))), output_word(folder)]
    return format_command(shlex.join(["drapsweep", "run", *words, *found, *more]), sweep)


def fill_command(folder: Path, sweep: Sweep, provenance: Provenance) -> str:
    """Return the command that computes every value that the finished runs lack, and starts no other run."""
    return study_file_command(folder, sweep, provenance, ["fill_only=true"])


def _with_output(command: str, folder: Path) -> str:
    """Return the command with output= naming the folder, which may have been renamed since."""
    kept = []
    is_named = False
    words = shlex.split(command)
    for word in words:
        if word.startswith("output="):
            name = free_text(word.removeprefix("output=")) or ""
            is_named = Path(name).resolve() == folder.resolve()
        else:
            kept.append(word)
    return command if is_named else shlex.join([*kept, output_word(folder)])


def _works_from_here(invocation: Invocation, provenance: Provenance) -> bool:
    """Return whether a recorded command would find the same files if it were given in the present folder."""
    words = _parse(invocation)
    if words is None:
        return False
    paths = [*words.files, *words.config_dirs, *filter(None, [words.config_path])]
    if invocation.directory in ("", str(Path.cwd())):
        return all(path.exists() for path in paths)
    return not (paths or words.config_name or provenance.folders)


def _cluster_words(invocation: Invocation) -> Sequence[str]:
    """Return the words of a recorded command that say where and for how long its runs are solved."""
    words = _parse(invocation)
    if words is None:
        return []
    settings = [each for each in words.settings if keys.group_of(each.key) in ("cluster", "timeout")]
    chosen = [each.text for each in settings if each.key == "cluster"]
    # The other keys of a cluster mean nothing without its choice, which a file may have made or defined.
    is_known = chosen[0].lower() in catalogue()["cluster"] if chosen else not (words.files or words.config_name)
    return [str(each) for each in settings if is_known or each.key == "timeout"]


def _repeated(invocation: Invocation, provenance: Provenance) -> str:
    """Return the recorded command as it would go on, or nothing if that could leave some of the store's runs undone."""
    if invocation.directory:
        return invocation.resume
    # Earlier releases recorded only the command.
    is_the_only_one = all(each.command == invocation.command for each in provenance.invocations)
    return without_recompute(invocation.command) if is_the_only_one or invocation.verb == "tune" else ""


def resume_command(folder: Path, sweep: Sweep, provenance: Provenance) -> str:
    """Return a command that finishes the study in a folder: its race, or else all its pending and failed runs."""
    latest = provenance.invocations[-1]
    if not _repeated(latest, provenance):
        latest = provenance.unfinished_race or latest
    command = _repeated(latest, provenance)
    if command and _works_from_here(latest, provenance):
        return format_command(_with_output(command, folder), sweep)
    if latest.verb != "tune":
        return study_file_command(folder, sweep, provenance, _cluster_words(latest))
    # No study file describes a race, so its command needs the folder in which it was given.
    command = _with_output(command, folder.absolute())
    if (call := format_command(command, sweep)) != command:
        return f"os.chdir({latest.directory!r}); {call}" if latest.directory else call
    return f"cd {shlex.quote(latest.directory)} && {command}" if latest.directory else command
