"""Hydra's glob: among a group's choices or a key's own; and for a key such as wavefront.file, among files."""

import dataclasses
import fnmatch
import glob
from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.types import Glob
from natsort import natsorted

from drapsweep.pipeline.config.compose.tree import Tree
from drapsweep.pipeline.config.parse.assignments import Assignment
from drapsweep.pipeline.paths import expand_user
from drapsweep.pipeline.study import keys
from drapsweep.solver.errors import InputError


def _is_excluded(name: str, pattern: Glob) -> bool:
    return any(fnmatch.fnmatch(each, excluded) for each in (name, Path(name).name) for excluded in pattern.exclude)


def _files(assignment: Assignment, folders: Sequence[Path]) -> list[str]:
    """From the first of the folders that has any."""
    pattern: Glob = assignment.value
    for folder in folders:
        names = {
            name
            for included in pattern.include
            for name in glob.glob(str(expand_user(included, assignment.key)), root_dir=folder, recursive=True)  # noqa: PTH207
            if (folder / name).is_file() and not _is_excluded(name, pattern)
        }
        if names:
            return list(natsorted(names))
    searched = " or ".join(dict.fromkeys(str(folder.absolute()) for folder in folders))
    raise InputError(f"{assignment} matches no file in {searched}: correct the pattern.")


def _names(key: str, tree: Tree) -> Sequence[str]:
    if key in keys.KEYS:
        return keys.KEYS[key].key.choices
    return tree.names(key.partition("@")[0])


def without_glob(assignment: Assignment, tree: Tree, folders: Sequence[Path]) -> Assignment:
    """With its matches as a list, if the key has anything to match."""
    if not isinstance(assignment.value, Glob):
        return assignment
    if assignment.key.endswith(".file"):
        return dataclasses.replace(assignment, value=_files(assignment, [assignment.folder, *folders]))
    names = list(_names(assignment.key, tree))
    if not names:
        return assignment
    if matches := assignment.value.filter(names):
        return dataclasses.replace(assignment, value=matches)
    raise InputError(f"{assignment} has 0 values: it matches none of {', '.join(names)}.")
