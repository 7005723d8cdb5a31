"""Defaults lists. Hydra works out which files a config takes in, in which order and under which package.

It is shown only each file's header and list. The content stays with our reader, which knows the line of each key.
"""

import contextlib
import dataclasses
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from hydra import version
from hydra._internal import defaults_list
from hydra._internal.config_repository import ConfigRepository
from hydra.core.default_element import ConfigDefault, GroupDefault, InputDefault
from hydra.core.object_type import ObjectType
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from drapsweep.pipeline.config.compose.search_path import find_config
from drapsweep.pipeline.config.parse.assignments import Assignment, Form
from drapsweep.pipeline.config.parse.catalogue import CONF
from drapsweep.pipeline.config.parse.overrides import not_ours
from drapsweep.pipeline.config.parse.yaml_files import YamlFile
from drapsweep.pipeline.study.keys import canonical
from drapsweep.pipeline.study.values import format_value, is_interpolated, with_texts
from drapsweep.solver.errors import InputError, suggestion

ROOT = "_root_"  # the name of a config that is given by its file
_CHOICE = "_choice_"  # and of a stand-in for a choice from one of a study's groups
_HYDRA_VERSION = "1.3"


@dataclass(frozen=True)
class Part:
    file: YamlFile
    package: str


@dataclass
class Composition:
    parts: list[Part | Assignment] = field(default_factory=list)  # weakest first; an assignment chooses from a group
    choices: dict[str, str | None] = field(default_factory=dict)  # from the other groups, by Hydra's key
    unmatched: dict[str, Assignment] = field(default_factory=dict)  # `override` entries that no list has a group for
    followed: set[str] = field(default_factory=set)  # the groups that entries refer to, as in tuned: ${algorithm}
    is_partial: bool = False  # whether such entries were left out


@dataclass(frozen=True)
class Context:
    """What a study brings to the composition of one of its files."""

    groups: Collection[str] = ()  # its own, which can be swept, and so are composed choice by choice later on
    overrides: Sequence[Override] = ()  # of the other groups
    choices: Mapping[str, str] | None = None  # for entries to refer to; while None, such entries are left out


@contextlib.contextmanager
def _as_in_hydra(release: str) -> Iterator[None]:
    """Its behaviour is global, and a caller may use Hydra too."""
    base = version.VersionBase.instance()
    theirs = base.version_base
    version.setbase(release)
    try:
        yield
    finally:
        base.version_base = theirs


class _Repository(ConfigRepository):
    def __init__(self, folders: Sequence[Path], root: Path | None, context: Context) -> None:
        self.sources = []
        self._folders = [*folders, CONF]
        self._root = root
        self._context = context
        self._loaded: dict[str, ConfigResult] = {}
        self.files: dict[str, YamlFile] = {}
        self.choices: dict[str, Assignment] = {}  # by the names of their stand-ins
        self.entries: dict[str, list[tuple[InputDefault, Assignment]]] = {}  # each file's, with their lines
        self.followed: set[str] = set()
        self.is_partial = False

    def path_of(self, name: str) -> Path | None:
        return self._root if name == ROOT else find_config(name, self._folders)

    def group_exists(self, config_path: str) -> bool:
        return any((folder / config_path).is_dir() for folder in self._folders)

    def config_exists(self, config_path: str) -> bool:
        return self.load_config(config_path) is not None

    def get_group_options(self, group_name: str, results_filter: ObjectType | None = None) -> list[str]:
        return sorted({path.stem for folder in self._folders for path in (folder / group_name).glob("*.y*ml")})

    def _remember(self, name: str, package: str | None, defaults: list[InputDefault]) -> None:
        self._loaded[name] = ConfigResult("drapsweep", name, OmegaConf.create(), {"package": package}, defaults)

    def load_config(self, config_path: str) -> ConfigResult | None:
        if config_path not in self._loaded and (path := self.path_of(config_path)):
            file = YamlFile(path)
            self.files[config_path] = file
            self.entries[config_path] = []
            defaults = [each for entry in file.defaults() for each in self._read(config_path, entry)]
            defaults.sort(key=lambda default: default.is_override())  # Hydra wants them last, after any stand-in too
            self._remember(config_path, file.package, defaults)
        return self._loaded.get(config_path)

    def _stand_in(self, entry: Assignment, group: str, name: object, form: Form) -> InputDefault:
        stand_in = f"{_CHOICE}{len(self.choices)}"
        self.choices[stand_in] = dataclasses.replace(entry, key=canonical(group), value=name, form=form)
        self._remember(stand_in, None, [])
        return ConfigDefault(path=f"/{stand_in}")

    def _read(self, config_path: str, entry: Assignment) -> Iterator[InputDefault]:
        """Hydra wants one group an entry, where we take several."""
        value = with_texts(entry.value, str)
        singles = [{key: name} for key, name in value.items()] if isinstance(value, dict) else [value]
        with entry.located():
            try:
                defaults = self._create_defaults_list(config_path, OmegaConf.create(singles))
            except (ValueError, AssertionError, OmegaConfBaseException):
                raise InputError(
                    f"{format_value(entry.value)} is no entry of a defaults list: write a file's name, or 'group: "
                    "choice'."
                ) from None
            for default in defaults:
                if adapted := self._adapted(config_path, default, entry):
                    self.entries[config_path].append((adapted, entry))
                    yield adapted

    def _adapted(self, config_path: str, default: InputDefault, entry: Assignment) -> InputDefault | None:
        name: object
        if isinstance(default, GroupDefault):
            group = str(default.group).lstrip("/")
            name = default.value
        else:
            assert isinstance(default, ConfigDefault)
            group, _, name = str(default.path).lstrip("/").rpartition("/")
        if group.partition("/")[0] == "hydra":
            raise not_ours(f"{group}: {format_value(name)}")
        if canonical(group) in self._context.groups and default.package in (None, group, f"_global_.{group}"):
            is_there = is_interpolated(name) or self.path_of(f"{group}/{name}")
            if default.is_optional() and not is_there:
                return None
            return self._stand_in(entry, group, name, Form.PLAIN if default.is_override() else Form.LISTED)
        if is_interpolated([group, name]):
            self.followed.update(re.findall(r"\$\{(\w+)\}", f"{group} {name}"))
            if self._context.groups and self._context.choices is None:
                self.is_partial = True
                return None
        if isinstance(default, GroupDefault) and self._context.groups:
            self._find_group(default, config_path.rpartition("/")[0])
        return default

    def _find_group(self, default: GroupDefault, within: str) -> None:
        """A preset's keys are the study's even without a header, and so are the groups that it names."""
        group = str(default.group)
        if within and not group.startswith("/") and not self.group_exists(f"{within}/{group}"):
            group = f"/{group}"
        default.group = group
        if default.override and group.startswith("/") and default.package is None:
            default.package = "_global_" + group.replace("/", ".")

    def missing(self, error: MissingConfigException) -> InputError:
        wanted = str(error.missing_cfg_file)
        group, _, name = wanted.rpartition("/")
        lines = [
            entry
            for entries in self.entries.values()
            for default, entry in entries
            if name in format_value(entry.value) or (group and getattr(default, "group", "").endswith(group))
        ]
        place = f"{lines[-1].place}: " if lines else ""
        known = [each for each in self.get_group_options(group) if each != name]
        folders = " or ".join(map(str, dict.fromkeys(self._folders[:-1]))) or "drapsweep's own configs"
        return InputError(
            f"{place}defaults needs {wanted}.yaml, which is not in {folders}. "
            f"{suggestion(name, known, listed=False) or 'Correct the name, or add its folder with --config-dir.'}"
        )

    def reworded(self, error: Exception) -> str:
        """One of Hydra's messages, on one line and with the files' paths."""
        text = " ".join(str(error).split())
        return text.replace(ROOT, str(self._root))


def compose(name: str, folders: Sequence[Path], context: Context, root: Path | None = None) -> Composition:
    """The config of that name, from the first of the folders that has it; or for `ROOT`, the file `root`."""
    repository = _Repository(folders, root, context)
    path = repository.path_of(name)
    with _as_in_hydra(_HYDRA_VERSION):
        overrides = defaults_list.Overrides(repository, list(context.overrides))
        overrides.known_choices.update(context.choices or {})
        try:
            found, _ = defaults_list._create_defaults_list(
                repository, name, overrides, prepend_hydra=False, skip_missing=bool(context.groups)
            )
        except MissingConfigException as error:
            raise repository.missing(error) from None
        except RecursionError:
            raise InputError(f"{path} includes itself through its defaults: take that entry out.") from None
        except InputError:
            raise
        except (HydraException, OmegaConfBaseException, ValueError) as error:
            raise InputError(f"{path} cannot be composed: {repository.reworded(error)}") from None
    composition = Composition(followed=repository.followed, is_partial=repository.is_partial)
    for each in found:
        included = str(each.config_path)
        composition.parts.append(
            repository.choices.get(included) or Part(repository.files[included], each.package or "")
        )
    composition.choices = {key: choice for key, choice in overrides.known_choices.items() if key not in context.groups}
    composition.choices |= {key: None for key, deletion in overrides.deletions.items() if deletion.used}
    for key, use in overrides.override_metadata.items():
        if use.used:  # Hydra knows no choice of a group that has a list of them
            composition.choices.setdefault(key, format_value(overrides.override_choices[key]).strip("[]"))
        elif use.containing_config_path:
            file = repository.files[use.containing_config_path].path
            composition.unmatched[key] = Assignment(key, overrides.override_choices[key], place=str(file))
    return composition
