"""The commands that messages suggest for a stored study, such as the command that resumes it.

A store records each command that has worked on it as an `Invocation`. A suggestion either repeats a recorded command,
or runs the study.yaml in the study's folder, which describes all the store's runs. A race is the work of `drapsweep
tune`.
"""

import json
import shlex
from collections.abc import Iterable, Sequence
from pathlib import Path

import yaml

from drapsweep.pipeline.config.compose.functions import format_function_arguments
from drapsweep.pipeline.config.parse.arguments import (
    STUDY_FILE,
    Arguments,
    output_argument,
    read_arguments,
    study_file_arguments,
    without_recompute,
)
from drapsweep.pipeline.config.parse.catalogue import catalogue
from drapsweep.pipeline.config.parse.config_log import suppress_log
from drapsweep.pipeline.config.parse.overrides import parse_free_text
from drapsweep.pipeline.config.parse.python_arguments import to_arguments
from drapsweep.pipeline.paths import path_text
from drapsweep.pipeline.store.provenance import Invocation, Provenance, study_file_text
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.named_files import NamedFile, archived_name
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.solver.errors import InputError


def format_command(command: str, sweep: Sweep) -> str:
    """Return the command unchanged, or as a Python call if the sweep uses functions that were passed from Python.

    The call looks like `run_study(["trials=8"], algorithms={"mine": mine})`.
    """
    arguments = format_function_arguments(sweep.python_functions())
    if not arguments:
        return command
    _, verb, *shell_arguments = shlex.split(command)
    return f"{verb}_study({json.dumps(shell_arguments, ensure_ascii=False)}, {arguments})"


def _parse_invocation(invocation: Invocation) -> Arguments | None:
    """Parse the arguments of a recorded command, or return None if that fails in the working directory."""
    try:
        with suppress_log():
            return read_arguments(invocation.verb, shlex.split(invocation.command)[2:])
    except InputError:
        return None


def _missing_config_dirs(sweep: Sweep, provenance: Provenance) -> list[Path]:
    """Return the folders that a command must name with --config-dir, because study.yaml does not lead to them.

    The study.yaml of a store of format 1 names no folders. A later study.yaml names them, but they may have moved
    since. Then the --config-dir arguments of the recorded commands are tried, relative to the working directory.
    """
    built_in = catalogue()
    if not sweep.fingerprints and all(
        name in built_in[group] for group, named in sweep.choices.items() for name in named
    ):
        return []
    recorded = list(map(Path, provenance.folders))
    if all(folder.is_dir() for folder in recorded):
        # Only stores that were built in format 2 have `has_every_status`, and their study.yaml names the folders.
        return [] if provenance.has_every_status else recorded
    typed = (
        folder
        for arguments in map(_parse_invocation, provenance.invocations)
        if arguments
        for folder in arguments.config_dirs
    )
    return [folder for folder in dict.fromkeys(typed) if folder.is_dir()]


def _archive_command(folder: Path, sweep: Sweep, extra_arguments: Iterable[str]) -> str:
    """Return the command that runs the study.yaml of an unzipped archive, which has even Python functions as files.

    If the archive has renamed a data file, its study is no longer the store's, and so must start in a new folder.
    """
    texts = [file.text if (file := NamedFile.parse(name)) else name for name in sweep.fingerprints]
    arguments = [*study_file_arguments(folder), *extra_arguments]
    if any(archived_name(text) != text for text in texts):
        arguments = [arguments[0], output_argument(folder / "repeat")]
    return shlex.join(["drapsweep", "run", *arguments])


def study_file_command(folder: Path, sweep: Sweep, provenance: Provenance, extra_arguments: Iterable[str] = ()) -> str:
    """Return the command that asks for every run of the study in a folder, with the `extra_arguments` appended."""
    if provenance.is_archived and (folder / STUDY_FILE).is_file():
        return _archive_command(folder, sweep, extra_arguments)
    config_flags = [f"--config-dir={path_text(each)}" for each in _missing_config_dirs(sweep, provenance)]
    arguments = study_file_arguments(folder)
    if not (folder / STUDY_FILE).is_file():  # study.yaml is missing if only the store was copied
        arguments = [*to_arguments(yaml.safe_load(study_file_text(sweep, provenance))), output_argument(folder)]
    return format_command(shlex.join(["drapsweep", "run", *arguments, *config_flags, *extra_arguments]), sweep)


def fill_command(folder: Path, sweep: Sweep, provenance: Provenance) -> str:
    """Return the command that computes every value missing from the finished runs, and starts no other run."""
    return study_file_command(folder, sweep, provenance, ["fill_only=true"])


def _with_output(command: str, folder: Path) -> str:
    """Return the command with an output= that names the folder, which may have been renamed since the command ran."""
    kept = []
    is_named = False
    arguments = shlex.split(command)
    for argument in arguments:
        if argument.startswith("output="):
            name = parse_free_text(argument.removeprefix("output=")) or ""
            is_named = Path(name).resolve() == folder.resolve()
        else:
            kept.append(argument)
    return command if is_named else shlex.join([*kept, output_argument(folder)])


def _works_from_here(invocation: Invocation, provenance: Provenance) -> bool:
    """Return whether a recorded command would find the same files if it were run in the working directory."""
    arguments = _parse_invocation(invocation)
    if arguments is None:
        return False
    paths = [*arguments.files, *arguments.config_dirs, *filter(None, [arguments.config_path])]
    if invocation.directory in ("", str(Path.cwd())):
        return all(path.exists() for path in paths)
    # The command was given in another directory, so it is safe only if it uses none of the user's files.
    return not (paths or arguments.config_name or provenance.folders)


def _cluster_arguments(invocation: Invocation) -> Sequence[str]:
    """Return the `cluster` and `timeout` arguments of a recorded command."""
    arguments = _parse_invocation(invocation)
    if arguments is None:
        return []
    settings = [each for each in arguments.settings if keys.group_name(each.key) in ("cluster", "timeout")]
    chosen = [each.text for each in settings if each.key == "cluster"]
    # The `cluster.*` keys mean nothing without the choice of cluster. So they are left out if one of the user's config
    # files may have selected or defined that choice.
    is_known = chosen[0].lower() in catalogue()["cluster"] if chosen else not (arguments.files or arguments.config_name)
    return [str(each) for each in settings if is_known or each.key == "timeout"]


def _continuation(invocation: Invocation, provenance: Provenance) -> str:
    """Return the command that continues an invocation, or "" if it could leave some of the store's runs undone."""
    if invocation.directory:
        return invocation.resume
    # Earlier releases recorded only the command itself, with neither `directory` nor `resume`.
    is_the_only_one = all(each.command == invocation.command for each in provenance.invocations)
    return without_recompute(invocation.command) if is_the_only_one or invocation.is_search else ""


def resume_command(folder: Path, sweep: Sweep, provenance: Provenance) -> str:
    """Return a command that finishes the study in a folder.

    The command finishes the study's search, if it was a `tune` or a `find`. Otherwise it solves all the pending and
    failed runs.
    """
    latest = provenance.invocations[-1]
    if provenance.is_archived and not latest.directory:  # the recorded commands were given on the author's machine
        return study_file_command(folder, sweep, provenance)
    if not _continuation(latest, provenance):
        latest = provenance.unfinished_race or latest
    command = _continuation(latest, provenance)
    if command and _works_from_here(latest, provenance):
        return format_command(_with_output(command, folder), sweep)
    if not latest.is_search:
        return study_file_command(folder, sweep, provenance, _cluster_arguments(latest))
    # No study file describes a race, so its command must be run in the directory in which it was first given.
    command = _with_output(command, folder.absolute())
    if (call := format_command(command, sweep)) != command:
        return f"os.chdir({latest.directory!r}); {call}" if latest.directory else call
    return f"cd {shlex.quote(latest.directory)} && {command}" if latest.directory else command
