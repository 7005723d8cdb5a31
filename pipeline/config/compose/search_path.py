"""Where a command's files are: its study files, and the folders of its groups and its code."""

import importlib.util
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from drapsweep.pipeline.config.compose.scope import resolved_alone
from drapsweep.pipeline.config.parse.arguments import Arguments
from drapsweep.pipeline.config.parse.assignments import Assignment
from drapsweep.pipeline.config.parse.catalogue import CONF
from drapsweep.pipeline.config.parse.notes import log
from drapsweep.pipeline.config.parse.overrides import SEARCH_PATH, assignments_of
from drapsweep.pipeline.config.parse.yaml_files import YamlFile
from drapsweep.pipeline.paths import expand_user
from drapsweep.pipeline.study.values import format_value
from drapsweep.solver.errors import InputError

_SUFFIXES = (".yaml", ".yml")
_USUAL_NAME = "config"


@dataclass(frozen=True)
class Primary:
    """The file of --config-name."""

    name: str
    path: Path


@dataclass(frozen=True)
class SearchPath:
    config_dirs: tuple[Path, ...]  # of groups and included files; a later one wins, and all win over ours
    folders: tuple[Path, ...]  # of code and data, in the order in which they are tried
    primary: Primary | None


def find_config(name: str, folders: Iterable[Path]) -> Path | None:
    """A config's file in the first of the folders that has it. Its name may lack the suffix."""
    names = [name] if name.endswith(_SUFFIXES) else [name + suffix for suffix in _SUFFIXES]
    return next((folder / each for folder in folders for each in names if (folder / each).is_file()), None)


def _existing(flag: str, folder: Path) -> Path:
    if not folder.is_dir():
        raise InputError(f"{flag} {folder} is not a folder: give the one that holds your groups, such as algorithm/.")
    return folder.absolute()


def _primary(words: Arguments, config_dirs: list[Path]) -> tuple[Primary, Path]:
    """With the folder that it was found in."""
    name = words.config_name or _USUAL_NAME
    folders = [*reversed(config_dirs), Path.cwd(), CONF]
    if words.config_path:
        folders = [_existing("--config-path", words.config_path), *reversed(config_dirs)]
    if Path(name).is_absolute():
        folders = [Path(name).parent]
        name = Path(name).name
    for folder in folders:
        if path := find_config(name, [folder]):
            return Primary(name, path), folder
    raise InputError(
        f"There is no config named {name} in {' or '.join(str(each) for each in folders if each != CONF)}: "
        "give its file's name with --config-name, and its folder with --config-path."
    )


def _folder_of(entry: str) -> Path | None:
    """Of file://FOLDER, pkg://PACKAGE or a plain folder; None if there is none."""
    scheme, _, name = entry.rpartition("://")
    if scheme in ("", "file"):
        folder = expand_user(name, SEARCH_PATH).absolute()
        return folder if folder.is_dir() else None
    if scheme != "pkg":
        raise InputError(f"{SEARCH_PATH} has {entry}: give file://FOLDER or pkg://PACKAGE.")
    try:
        package = importlib.util.find_spec(name.replace("/", "."))
    except (ImportError, ValueError):
        return None
    if package is None or not package.submodule_search_locations:
        return None
    return Path(next(iter(package.submodule_search_locations)))


def _searched(assignment: Assignment) -> list[Path]:
    """In Hydra's order, in which the first wins."""
    found = []
    with assignment.located():
        entries = resolved_alone(assignment) or []
        if not isinstance(entries, list):
            raise InputError(f"{assignment} is not a list: write it in brackets, as in [file:///home/me/conf].")
        for entry in map(format_value, entries):
            if folder := _folder_of(entry):
                found.append(folder)
            else:
                log.warning(f"{SEARCH_PATH} has {entry}, which is not there. If it has moved, add --config-dir DIR.")
    return [folder for folder in found if folder != CONF]


def search_path(words: Arguments) -> SearchPath:
    """As in Hydra, a file with a defaults list has its groups beside it."""
    named = [_existing("--config-dir", folder) for folder in words.config_dirs]
    files = [YamlFile(path) for path in words.files]
    for file in files:
        if not file.defaults() and not file.assignments():
            raise InputError(f"{file.path} sets no key: write lines such as 'trials: 100' in it, or leave it out.")
    beside = [file.path.absolute().parent for file in files]
    config_dirs = [*(file.path.absolute().parent for file in files if file.defaults()), *named]
    primary = None
    if words.config_name or words.config_path:
        primary, folder = _primary(words, named)
        files.append(YamlFile(primary.path))
        config_dirs.append(folder)
        beside.append(folder)
    given = [each for file in files for each in file.assignments()]
    given += [each for setting in words.settings if setting.key == SEARCH_PATH for each in assignments_of(setting)]
    searched = [folder for each in given if each.key == SEARCH_PATH for folder in _searched(each)]
    config_dirs = [folder for folder in (*reversed(searched), *config_dirs) if folder != CONF]
    folders = [folder for folder in (*named, *beside, *searched, Path.cwd()) if folder != CONF]
    return SearchPath(tuple(config_dirs), tuple(dict.fromkeys(folders)), primary)
