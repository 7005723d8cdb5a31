"""The search for the source of the code that computed a store's runs.

The store's own copy is used if there is one. A store of an earlier release has only a fingerprint, which is a hash of
the code, so the user's files or functions serve if they still have that fingerprint.
"""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path

from drapsweep.pipeline.config.compose.functions import FunctionsByGroup, format_function_arguments, pack_function
from drapsweep.pipeline.config.resolve.choices import file_fingerprint, sources_fingerprint, text_fingerprint
from drapsweep.pipeline.sources.local_modules import installed_distributions, local_sources
from drapsweep.pipeline.sources.saved_code import TOO_LARGE, SavedCode, save_function, save_sources
from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.worker.usercode import collect_sources


def _present_versions(group: str, choice: Choice, folders: Sequence[Path]) -> Iterator[SavedCode]:
    """Yield each version of a choice's code that is now in the folders, or elsewhere on Python's path."""
    for folder in folders:
        with contextlib.suppress(OSError, SyntaxError, ValueError):
            if sources := collect_sources(choice.target, [folder, folder / group, *folders]):
                yield save_sources(choice.target, sources, sources_fingerprint(sources))
    with contextlib.suppress(OSError, SyntaxError, ValueError):
        for path, _ in local_sources(choice.target).values():  # any of them may be the one that defines the target
            yield save_sources(choice.target, {}, file_fingerprint(Path(path)))


def is_edited_since(group: str, choice: Choice, code: SavedCode, folders: Sequence[Path]) -> bool:
    """Return whether the user still has a choice's files, but they no longer do what this code does."""
    versions = [] if choice.is_from_python else list(_present_versions(group, choice, folders))
    return bool(versions and code.files) and not any(map(code.does_the_same_as, versions))


def _find_function(group: str, choice: Choice, saved: SavedCode, functions: FunctionsByGroup) -> SavedCode:
    function = functions[group].get(choice.name)
    if function is None:
        call = f"archive_study(..., {format_function_arguments({group: [choice.name]})})"
        problem = saved.problem or "it was given as a Python function, and the release that ran it kept no source"
        fix = f"In Python, call {call}"
        if saved.problem not in ("", TOO_LARGE):
            fix = "To archive it, define it in a file or a notebook's cell, and run the study with that"
        return dataclasses.replace(saved, problem=f"{problem}. {fix}")
    if text_fingerprint(pack_function(function).text) != saved.fingerprint:
        problem = "the function that was given is not the one that ran, or this is another version of Python"
        return dataclasses.replace(saved, problem=problem)
    return save_function(group, choice.name, function, saved.fingerprint)


def find_code(
    group: str, choice: Choice, saved: SavedCode, folders: Sequence[Path], functions: FunctionsByGroup
) -> SavedCode:
    """Return the source of a choice, or the problem if it cannot be had. `saved` is as much as the store has."""
    if saved.files:
        return saved
    if choice.is_from_python:
        return _find_function(group, choice, saved, functions)
    versions = list(_present_versions(group, choice, folders))
    if same := next((each for each in versions if each.fingerprint == saved.fingerprint), None):
        return same
    if not versions and installed_distributions([choice.target]):
        return SavedCode(saved.fingerprint, choice.target)
    state = "has changed since the runs" if versions else "is not found"
    fix = "Name a folder that has the version that ran with --config-dir"
    return dataclasses.replace(
        saved, problem=f"the source of {choice.target} {state}, and the store has no copy. {fix}"
    )
