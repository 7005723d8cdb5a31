"""The copy that a store keeps of a user's code, by which a harmless edit is told from one that can change results.

A fingerprint is a hash of the whole text of a user's code, so any edit changes it. If the store's copy shows that the
edit was harmless, the command goes on under the store's fingerprint. Code is named as in `Sweep.fingerprints`, such as
`algorithm=mine`. The copy is only ever compared or archived, and is never run.
"""

import dataclasses
import json
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from drapsweep.pipeline.sources.definitions import NoSourceError
from drapsweep.pipeline.sources.effective_code import effective_code
from drapsweep.pipeline.sources.export import export_function, hash_values
from drapsweep.pipeline.sources.local_modules import as_files, with_local_imports
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.worker.data_files import compute_fingerprint
from drapsweep.pipeline.worker.usercode import Sources

# The copy lies in the store's attributes, which every reader parses. This limits the characters for one choice.
_MAX_SAVED_CHARACTERS = 4_000_000
TOO_LARGE = "with the values that it uses, it is too large for a store to keep"


@dataclass(frozen=True)
class SavedCode:
    """The source of one of the user's choices or metrics. A store saves these fields under their names."""

    fingerprint: str
    target: str  # the dotted name of the function or class in `files`
    # The source texts by relative path. There are none if the target is in an installed package, or with a `problem`.
    files: dict[str, str] = field(default_factory=dict)
    problem: str = ""  # why the source could not be saved
    # For a Python object, a hash of the values that it uses. The source hides those that a class's body computes.
    values: str = ""

    def does_the_same_as(self, other: "SavedCode") -> bool:
        """Return whether both have source, and it differs at most in ways that cannot affect a result."""
        if not (self.files and other.files) or self.target != other.target:
            return False
        if self.values and other.values and self.values != other.values:
            return False
        try:
            return self.files == other.files or (
                effective_code(self.target, self.files) == effective_code(other.target, other.files)
            )
        except (SyntaxError, RecursionError):  # a later Python may have saved it
            return False

    def limited_in_size(self) -> "SavedCode":
        """Return the code as a store may keep it, which is without its files if they are very large."""
        if sum(map(len, self.files.values())) <= _MAX_SAVED_CHARACTERS:
            return self
        return SavedCode(self.fingerprint, self.target, problem=TOO_LARGE)


CodeByName = Mapping[str, SavedCode]


def users_code(sweep: Sweep) -> Iterator[tuple[str, Choice]]:
    """Yield the group and the choice of each function or class of the user's, including stages and metrics."""
    parts = {
        (group, part.name): part
        for group, named in sweep.choices.items()
        for each in named.values()
        for part in each.parts
    }
    parts |= {(keys.METRIC, name): metric for name, metric in sweep.metrics.items()}
    yield from ((group, choice) for (group, _), choice in parts.items() if not choice.is_built_in)


def save_function(group: str, name: str, function: Callable[..., Any], fingerprint: str) -> SavedCode:
    """Return the source of a choice that was given as a Python object, or the reason why it has none."""
    identifier = re.sub(r"\W", "_", name)
    try:
        target, files = export_function(function, f"{group}_{identifier}", identifier)
    except NoSourceError as error:
        return SavedCode(fingerprint, "", problem=str(error))
    return SavedCode(fingerprint, target, with_local_imports(target, files), values=hash_values(function))


def save_sources(target: str, sources: Sources, fingerprint: str) -> SavedCode:
    """Return the source of a choice that a file names. `sources` are the modules that are sent to the workers."""
    return SavedCode(fingerprint, target, with_local_imports(target, as_files(sources)))


def save_code(
    sweep: Sweep, sources: Mapping[str, Sources], functions: Mapping[str, Mapping[str, Callable[..., Any]]]
) -> dict[str, SavedCode]:
    """Return the source of all the user's code in a sweep. `sources` are by target, and `functions` by group."""
    saved = {}
    for group, choice in users_code(sweep):
        name = f"{group}={choice.name}"
        if choice.is_from_python:
            code = save_function(group, choice.name, functions[group][choice.name], sweep.fingerprints[name])
        else:
            code = save_sources(choice.target, sources.get(choice.target, {}), sweep.fingerprints[name])
        saved[name] = code.limited_in_size()
    return saved


def with_stored_fingerprints(
    sweep: Sweep, code: CodeByName, stored: CodeByName, replaced: Collection[str] = ()
) -> Sweep:
    """Return the sweep with the stored fingerprint for each part of its `code` that does the same as the stored copy.

    A fingerprint covers only the files that are sent to the workers. If another of the user's modules has changed, the
    code gets a new fingerprint here. The choices and metrics in `replaced` keep their own fingerprints.
    """
    from_python = {f"{group}={choice.name}" for group, choice in users_code(sweep) if choice.is_from_python}
    fingerprints = dict(sweep.fingerprints)
    for name in code.keys() & stored.keys() & fingerprints.keys():
        new, old = code[name], stored[name]
        if name.partition("=")[2] in replaced:
            continue
        if new.does_the_same_as(old):
            fingerprints[name] = old.fingerprint
        elif fingerprints[name] == old.fingerprint and name not in from_python and _differ_in_a_file(new, old):
            fingerprints[name] = compute_fingerprint(json.dumps(new.files).encode())
    return sweep if fingerprints == sweep.fingerprints else dataclasses.replace(sweep, fingerprints=fingerprints)


def _differ_in_a_file(one: SavedCode, other: SavedCode) -> bool:
    """Return whether a file that both have is different. A module that only one has may be installed in the other."""
    return any(one.files[file] != other.files[file] for file in one.files.keys() & other.files.keys())


def matching_code(sweep: Sweep, code: CodeByName) -> dict[str, SavedCode]:
    """Return the copies whose fingerprints are those of the sweep, and which therefore belong to its runs."""
    return {name: each for name, each in code.items() if sweep.fingerprints.get(name) == each.fingerprint}


def code_to_keep(sweep: Sweep, stored: CodeByName, new: CodeByName, replaced: Collection[str]) -> dict[str, SavedCode]:
    """Return the copies that a store of this sweep must keep. A stored copy stays for as long as its runs do."""
    kept = matching_code(sweep, stored)
    for name, each in new.items():
        if name not in kept or kept[name].problem or name.partition("=")[2] in replaced:
            kept[name] = dataclasses.replace(each, fingerprint=sweep.fingerprints[name])
    return kept
