"""The user's code, configs and data, as an archive holds them.

They go in the folder `user_files`, which is laid out like a `--config-dir`. If two choices need different files of the
same name, the second choice goes in `user_files_2` with all its files, and so on.
"""

import ast
import contextlib
import io
import os
import tokenize
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePath

from drapsweep.pipeline.archive.choice_files import Content, choice_contents
from drapsweep.pipeline.archive.code import find_code, is_edited_since
from drapsweep.pipeline.config.compose.functions import FunctionsByGroup
from drapsweep.pipeline.config.compose.tree import TARGET
from drapsweep.pipeline.config.parse.config_log import suppress_log
from drapsweep.pipeline.config.study_file import format_yaml
from drapsweep.pipeline.messages import format_list
from drapsweep.pipeline.readers import read_map
from drapsweep.pipeline.sources.local_modules import installed_distributions, outside_imports
from drapsweep.pipeline.sources.saved_code import SavedCode
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.named_files import USER_FILES, NamedFile, archived_name, text_values
from drapsweep.pipeline.study.values import map_strings
from drapsweep.pipeline.worker.data_files import compute_fingerprint, fingerprint_file
from drapsweep.solver.errors import InputError

Members = dict[str, bytes | Path]  # the content of each file, or the path to copy it from, by its relative name


def _encode_source(text: str) -> bytes:
    """Return a module's text in the encoding that it declares."""
    encoding, _ = tokenize.detect_encoding(io.BytesIO(text.encode("ascii", "replace")).readline)
    return text.encode(encoding)


def _with_companions(name: str, path: Path) -> Members:
    """Return the files of a map: all those of a Zarr store, both of an ICS image, or else the one file."""
    if path.is_dir():
        return {f"{name}/{each.relative_to(path).as_posix()}": each for each in path.rglob("*") if each.is_file()}
    members: Members = {name: path}
    if path.suffix.lower() in (".ics", ".ids"):
        others = [path.with_suffix(suffix) for suffix in (".ics", ".ICS", ".ids", ".IDS", ".ids.gz")]
        members |= {PurePath(name).with_name(each.name).as_posix(): each for each in others if each.is_file()}
    return members


def _strings_in(text: str) -> Iterator[str]:
    with contextlib.suppress(SyntaxError):  # a later Python may have saved the text
        nodes = ast.walk(ast.parse(text))
        yield from (node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str))


class UserFiles:
    """The files of the user's that a store's runs were computed with. Creating it looks for them all.

    Attributes:
        code: the source of each choice and metric, named as in `Sweep.fingerprints`.
        renamed: the name in the archive of each data file whose own name leads outside a folder.
        missing: a message for each thing that the study needs, and that the archive cannot hold.
        notes: messages on anything else that the archive's reader should know.
    """

    def __init__(self, results: Results, folders: Sequence[Path], functions: FunctionsByGroup) -> None:
        self._sweep = results.sweep
        self._saved = results.provenance.code_for(results.sweep)
        self._search = folders
        self._functions = functions
        self._folders: list[Members] = []
        self._modified: dict[Path, int] = {}  # when each data file was last written, before its fingerprint was taken
        self.code: dict[str, SavedCode] = {}
        self.missing: list[str] = []
        self.notes: list[str] = []
        data_files = list(filter(None, map(NamedFile.parse, self._sweep.fingerprints)))
        maps = {
            name: group
            for group in keys.CONDITION_GROUPS
            for name in self._sweep.values(f"{group}.file")
            if name in self._sweep.fingerprints
        }
        self._declared = {*maps, *(file.text for file in data_files)}
        self.renamed = {name: archived_name(name) for name in self._declared if archived_name(name) != name}
        for name, group in maps.items():  # first, because a map is taken from the first folder that has its name
            self._place(self._find_data(f"file {name} of {group}.file", name, self._sweep.fingerprints[name], group))
        for group, choice, content in choice_contents(self._sweep):
            members = self._choice_members(group, choice, content)
            for file in (each for each in data_files if (each.group, each.choice) == (group, choice.name)):
                members |= self._find_data(file.description, file.text, self._sweep.fingerprints[file.name])
            self._place(members)

    @property
    def folders(self) -> list[str]:
        return [f"{USER_FILES}_{number + 1}" if number else USER_FILES for number in range(len(self._folders))]

    @property
    def members(self) -> Members:
        """All the files, by their names in the archive."""
        folders = zip(self.folders, self._folders, strict=True)
        return {f"{folder}/{name}": each for folder, members in folders for name, each in sorted(members.items())}

    def format_config(self, content: Content) -> str:
        """Return a config as YAML, in which the data files have the names that they have in the archive."""
        return format_yaml(map_strings(content, lambda text: self.renamed.get(text, text)))

    def check_unchanged(self) -> None:
        """Raise InputError if a data file has been written to since its content was checked."""
        for path, modified in self._modified.items():
            if path.stat().st_mtime_ns != modified:
                raise InputError(f"{path} was changed while it was being archived. No archive was written: try again.")

    def _place(self, members: Members) -> None:
        """Put files that belong together in the first folder that has no other files of their names."""
        for folder in self._folders:
            if all(folder.get(name, each) == each for name, each in members.items()):
                folder.update(members)
                return
        if members:
            self._folders.append(members)

    def _existing_paths(self, text: str) -> list[Path]:
        """Return the files that a name may stand for, including those of that name in a folder that they moved to."""
        names = [os.path.expanduser(text), archived_name(text), PurePath(text).name]  # noqa: PTH111  # it never raises
        places = [folder / group for group in ("", *keys.ALL_GROUPS, keys.METRIC) for folder in self._search]
        paths = dict.fromkeys(place / name for name in names for place in places)
        return list(filter(os.path.exists, paths))

    def _find_data(self, description: str, text: str, fingerprint: str, map_group: str = "") -> Members:
        """Return the version of a data file or of a group's map that has the fingerprint, or note that it is gone."""
        paths = self._existing_paths(text)
        for path in paths:
            with contextlib.suppress(InputError, OSError), suppress_log():
                modified = path.stat().st_mtime_ns
                if map_group:
                    found = compute_fingerprint(read_map(f"{map_group}.file", str(path), [Path()]).tobytes())
                else:
                    found = fingerprint_file(path)
                if found == fingerprint:
                    self._modified[path] = modified
                    return _with_companions(PurePath(archived_name(text)).as_posix(), path)
        state = "has changed since the runs" if paths else "is not found"
        self.missing.append(
            f"The {description} {state}. Name a folder that has the version that ran with --config-dir."
        )
        return {}

    def _choice_members(self, group: str, choice: Choice, content: Content) -> Members:
        """Return a choice's config file and its source files."""
        name = f"{group}={choice.name}"
        files: Mapping[str, str] = {}
        if not (choice.is_built_in or choice.stages):
            saved = self._saved.get(name) or SavedCode(self._sweep.fingerprints[name], choice.target)
            code = self.code[name] = find_code(group, choice, saved, self._search, self._functions)
            files = code.files
            if choice.is_from_python:  # without a file, a built-in choice of that name would run in its place
                content = content | {TARGET: code.target if files else f"missing_source.{choice.function}"}
            self._describe_code(group, choice, code)
        config = {f"{group}/{choice.name}.yaml": self.format_config(content).encode()}
        return {**config, **{file: _encode_source(text) for file, text in files.items()}}

    def _describe_code(self, group: str, choice: Choice, code: SavedCode) -> None:
        """Add the messages on a choice's code."""
        name = f"{group}={choice.name}"
        if code.problem:
            self.missing.append(f"The code of {name} is missing: {code.problem}.")
        elif not code.files:
            self.notes.append(f"The code of {name} is not in the archive, because {code.target} is in a package.")
        elif is_edited_since(group, choice, code, self._search):
            self.notes.append(f"The source of {name} has changed since the runs. The archive has the version that ran.")
        modules = {each.partition(".")[0] for each in outside_imports(code.files)}
        if unknown := sorted(module for module in modules if not installed_distributions([module])):
            self.notes.append(
                f"The code of {name} imports {format_list(unknown)}, which is neither in the archive nor among the "
                "pinned packages."
            )
        texts = {text for source in code.files.values() for text in _strings_in(source)}
        for text in sorted(texts.union(text for _, text in text_values(choice)) - self._declared):
            if PurePath(text).suffix not in ("", ".py") and any(map(os.path.isfile, self._existing_paths(text))):
                self.notes.append(
                    f"The code of {name} mentions the file {text}, which is not in the archive. A file that the code "
                    "reads is archived only if it is a DataFile parameter."
                )
