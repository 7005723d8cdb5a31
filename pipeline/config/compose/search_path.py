"""The folders in which a command looks for the user's config groups, included files, code and data."""

import importlib.util
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from drapsweep.pipeline.config.compose.scope import resolve_without_keys
from drapsweep.pipeline.config.parse.arguments import Arguments
from drapsweep.pipeline.config.parse.assignments import Assignment
from drapsweep.pipeline.config.parse.catalogue import CONF
from drapsweep.pipeline.config.parse.config_log import log
from drapsweep.pipeline.config.parse.formatting import format_as_typed
from drapsweep.pipeline.config.parse.overrides import SEARCH_PATH, parse_setting
from drapsweep.pipeline.config.parse.yaml_files import YamlFile
from drapsweep.pipeline.paths import expand_user
from drapsweep.solver.errors import InputError

BESIDE_THE_FILE = "here"  # the scheme of a folder in the search path that is relative to the file that names it
_SUFFIXES = (".yaml", ".yml")
_DEFAULT_CONFIG_NAME = "config"  # the name of the primary config if only --config-path is given


@dataclass(frozen=True)
class PrimaryConfig:
    """The primary config, which is the file that `--config-name` and `--config-path` select."""

    name: str
    path: Path


@dataclass(frozen=True)
class SearchPath:
    """The folders that a command searches, and its primary config if it has one."""

    # The folders of groups and included files. A later one wins, and all of them win over the built-in folder.
    config_dirs: tuple[Path, ...]
    folders: tuple[Path, ...]  # the folders of code and data, in the order in which they are tried
    primary: PrimaryConfig | None


def find_config(name: str, folders: Iterable[Path]) -> Path | None:
    """Return a config's file from the first of the folders that has it, or None. `name` need not have a suffix."""
    names = [name] if name.endswith(_SUFFIXES) else [name + suffix for suffix in _SUFFIXES]
    return next((folder / each for folder in folders for each in names if (folder / each).is_file()), None)


def _require_folder(flag: str, folder: Path) -> Path:
    """Return the absolute path of the folder that a flag names, or raise InputError if it is not a folder."""
    if not folder.is_dir():
        raise InputError(f"{flag} {folder} is not a folder: give the one that holds your groups, such as algorithm/.")
    return folder.absolute()


def _find_primary(arguments: Arguments, config_dirs: list[Path]) -> tuple[PrimaryConfig, Path]:
    """Return the primary config, and the folder that it was found in."""
    name = arguments.config_name or _DEFAULT_CONFIG_NAME
    folders = [*reversed(config_dirs), Path.cwd(), CONF]
    if arguments.config_path:
        folders = [_require_folder("--config-path", arguments.config_path), *reversed(config_dirs)]
    if Path(name).is_absolute():
        folders = [Path(name).parent]
        name = Path(name).name
    for folder in folders:
        if path := find_config(name, [folder]):
            return PrimaryConfig(name, path), folder
    raise InputError(
        f"There is no config named {name} in {' or '.join(str(each) for each in folders if each != CONF)}: "
        "give its file's name with --config-name, and its folder with --config-path."
    )


def _find_folder(entry: str, here: Path) -> Path | None:
    """Return the folder that an entry of the search path names, or None if it does not exist.

    As in Hydra, `file://FOLDER` and a plain path start from the working directory. `here://FOLDER` starts from `here`.
    """
    scheme, _, name = entry.rpartition("://")
    if scheme in ("", "file", BESIDE_THE_FILE):
        folder = (here / name if scheme == BESIDE_THE_FILE else expand_user(name, SEARCH_PATH)).absolute()
        return folder if folder.is_dir() else None
    if scheme != "pkg":
        raise InputError(f"{SEARCH_PATH} has {entry}: give file://FOLDER, here://FOLDER or pkg://PACKAGE.")
    try:
        package = importlib.util.find_spec(name.replace("/", "."))
    except (ImportError, ValueError):
        return None
    if package is None or not package.submodule_search_locations:
        return None
    return Path(next(iter(package.submodule_search_locations)))


def _read_search_path(assignment: Assignment) -> list[Path]:
    """Return the folders that an assignment to `hydra.searchpath` lists. As in Hydra, the first one wins."""
    folders = []
    with assignment.locate_errors():
        entries = resolve_without_keys(assignment) or []
        if not isinstance(entries, list):
            raise InputError(f"{assignment} is not a list: write it in brackets, as in [file:///home/me/conf].")
        for entry in map(format_as_typed, entries):
            if folder := _find_folder(entry, assignment.folder):
                folders.append(folder)
            else:
                log.warning(f"{SEARCH_PATH} has {entry}, which does not exist. If it has moved, add --config-dir DIR.")
    return [folder for folder in folders if folder != CONF]


def build_search_path(arguments: Arguments) -> SearchPath:
    """Build a command's search path from its flags, its study files and any `hydra.searchpath`.

    As in Hydra, the folder of a file that has a defaults list is searched for groups.
    """
    named = [_require_folder("--config-dir", folder) for folder in arguments.config_dirs]
    files = [YamlFile(path) for path in arguments.files]
    for file in files:
        if not file.defaults() and not file.assignments():
            raise InputError(f"{file.path} sets no key: write lines such as 'trials: 100' in it, or leave it out.")
    beside = [file.path.absolute().parent for file in files]
    config_dirs = [*(file.path.absolute().parent for file in files if file.defaults()), *named]
    primary = None
    if arguments.config_name or arguments.config_path:
        primary, folder = _find_primary(arguments, named)
        files.append(YamlFile(primary.path))
        config_dirs.append(folder)
        beside.append(folder)
    assignments = [each for file in files for each in file.assignments()]
    assignments += [
        each for setting in arguments.settings if setting.key == SEARCH_PATH for each in parse_setting(setting)
    ]
    searched = [folder for each in assignments if each.key == SEARCH_PATH for folder in _read_search_path(each)]
    config_dirs = [folder for folder in (*reversed(searched), *config_dirs) if folder != CONF]
    folders = [folder for folder in (*named, *beside, *searched, Path.cwd()) if folder != CONF]
    return SearchPath(tuple(config_dirs), tuple(dict.fromkeys(folders)), primary)
