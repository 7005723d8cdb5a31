"""The composition of defaults lists, in which Hydra decides which files a config includes, and in which order.

Hydra also decides each file's package, which is the prefix of its keys. It sees only each file's header and defaults
list. The content is read by `YamlFile`, which knows the line of each key.

The built-in groups, such as `algorithm`, can be swept, so Hydra must not compose their choices here. An entry that
chooses from such a group is replaced by an empty placeholder config, and comes back as an assignment.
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
from drapsweep.pipeline.config.parse.assignments import Assignment, AssignmentForm
from drapsweep.pipeline.config.parse.catalogue import CONF
from drapsweep.pipeline.config.parse.formatting import format_as_typed
from drapsweep.pipeline.config.parse.overrides import unsupported_hydra_key_error
from drapsweep.pipeline.config.parse.yaml_files import YamlFile
from drapsweep.pipeline.study.keys import canonical_key
from drapsweep.pipeline.study.values import format_value, is_interpolated, map_strings
from drapsweep.solver.errors import InputError, format_suggestion

ROOT = "_root_"  # the name under which Hydra sees a config that is given by its path
_PLACEHOLDER_PREFIX = "_choice_"  # the prefix of the names of the placeholder configs
_HYDRA_VERSION = "1.3"


@dataclass(frozen=True)
class ConfigPart:
    """A file that a composed config includes, with the package that its keys go under."""

    file: YamlFile
    package: str


@dataclass
class Composition:
    """The result of following the defaults lists of one config."""

    # The lowest priority comes first. An assignment here chooses from a built-in group, as in algorithm=raar.
    parts: list[ConfigPart | Assignment] = field(default_factory=list)
    choices: dict[str, str | None] = field(default_factory=dict)  # the choices from other groups, by Hydra's key
    unmatched_overrides: dict[str, Assignment] = field(default_factory=dict)  # `override` entries that match no entry
    referenced_groups: set[str] = field(default_factory=set)  # such as "algorithm", for `tuned: ${algorithm}`
    is_partial: bool = False  # whether entries with such references were skipped, as the choices were not known yet


@dataclass(frozen=True)
class CompositionContext:
    """What the composition of one file needs to know about the whole study. It is empty for the file of a choice."""

    builtin_groups: Collection[str] = ()  # the built-in groups, which can be swept, so each choice is composed later
    overrides: Sequence[Override] = ()  # Hydra's overrides of the other groups
    # The choice from each group, for entries such as `tuned: ${algorithm}`. If it is None, such entries are skipped.
    choices: Mapping[str, str] | None = None


@contextlib.contextmanager
def _hydra_version_base(release: str) -> Iterator[None]:
    """Set Hydra's `version_base` within the block, and restore it afterwards.

    The setting is global, and a Python caller may be using Hydra too.
    """
    base = version.VersionBase.instance()
    previous = base.version_base
    version.setbase(release)
    try:
        yield
    finally:
        base.version_base = previous


class _DefaultsRepository(ConfigRepository):
    """A Hydra config repository that serves only the headers and defaults lists of the files."""

    def __init__(self, folders: Sequence[Path], root: Path | None, context: CompositionContext) -> None:
        self.sources = []
        self._folders = [*folders, CONF]
        self._root = root
        self._context = context
        self._loaded: dict[str, ConfigResult] = {}
        self.files: dict[str, YamlFile] = {}
        # These are the choices from built-in groups, by their placeholders' names.
        self.builtin_choices: dict[str, Assignment] = {}
        # The entries of each file's defaults list, each with the assignment that gives its line.
        self.entries: dict[str, list[tuple[InputDefault, Assignment]]] = {}
        self.referenced_groups: set[str] = set()
        self.is_partial = False

    def find_path(self, name: str) -> Path | None:
        return self._root if name == ROOT else find_config(name, self._folders)

    def group_exists(self, config_path: str) -> bool:
        return any((folder / config_path).is_dir() for folder in self._folders)

    def config_exists(self, config_path: str) -> bool:
        return self.load_config(config_path) is not None

    def get_group_options(self, group_name: str, results_filter: ObjectType | None = None) -> list[str]:
        return sorted({path.stem for folder in self._folders for path in (folder / group_name).glob("*.y*ml")})

    def _register_config(self, name: str, package: str | None, defaults: list[InputDefault]) -> None:
        """Register a config that has a package and a defaults list, but no content."""
        self._loaded[name] = ConfigResult("drapsweep", name, OmegaConf.create(), {"package": package}, defaults)

    def load_config(self, config_path: str) -> ConfigResult | None:
        if config_path not in self._loaded and (path := self.find_path(config_path)):
            file = YamlFile(path)
            self.files[config_path] = file
            self.entries[config_path] = []
            defaults = [each for entry in file.defaults() for each in self._read_entry(config_path, entry)]
            # Hydra needs the overrides last, even after any placeholders.
            defaults.sort(key=lambda default: default.is_override())
            self._register_config(config_path, file.package, defaults)
        return self._loaded.get(config_path)

    def _add_placeholder(self, entry: Assignment, group: str, name: object, form: AssignmentForm) -> InputDefault:
        """Record a choice from a built-in group, and return an entry for an empty config that marks its position."""
        placeholder = f"{_PLACEHOLDER_PREFIX}{len(self.builtin_choices)}"
        self.builtin_choices[placeholder] = dataclasses.replace(entry, key=canonical_key(group), value=name, form=form)
        self._register_config(placeholder, None, [])
        return ConfigDefault(path=f"/{placeholder}")

    def _read_entry(self, config_path: str, entry: Assignment) -> Iterator[InputDefault]:
        """Yield Hydra's entries for one entry of a defaults list.

        drapsweep allows several groups in one entry, but Hydra allows only one.
        """
        value = map_strings(entry.value, str)
        singles = [{key: name} for key, name in value.items()] if isinstance(value, dict) else [value]
        with entry.locate_errors():
            try:
                defaults = self._create_defaults_list(config_path, OmegaConf.create(singles))
            except (ValueError, AssertionError, OmegaConfBaseException):
                raise InputError(
                    f"{format_as_typed(entry.value)} is not a valid entry of a defaults list: write a file's name, or "
                    "'group: choice'."
                ) from None
            for default in defaults:
                if adapted := self._adapt_entry(config_path, default, entry):
                    self.entries[config_path].append((adapted, entry))
                    yield adapted

    def _adapt_entry(self, config_path: str, default: InputDefault, entry: Assignment) -> InputDefault | None:
        """Return the entry that Hydra should see in place of `default`, or None to skip it.

        `default` is Hydra's form of an entry of a defaults list, and `entry` is the assignment that has its line.
        """
        name: object
        if isinstance(default, GroupDefault):
            group = str(default.group).lstrip("/")
            name = default.value
        else:
            assert isinstance(default, ConfigDefault)
            group, _, name = str(default.path).lstrip("/").rpartition("/")
        if group.partition("/")[0] == "hydra":
            raise unsupported_hydra_key_error(f"{group}: {format_as_typed(name)}")
        # A choice from a built-in group becomes a placeholder, unless `group@package` puts its keys somewhere else.
        if canonical_key(group) in self._context.builtin_groups and default.package in (
            None,
            group,
            f"_global_.{group}",
        ):
            exists = is_interpolated(name) or self.find_path(f"{group}/{name}")
            if default.is_optional() and not exists:
                return None
            return self._add_placeholder(
                entry, group, name, AssignmentForm.PLAIN if default.is_override() else AssignmentForm.DEFAULTS_CHOICE
            )
        if is_interpolated([group, name]):
            self.referenced_groups.update(re.findall(r"\$\{(\w+)\}", f"{group} {name}"))
            if self._context.builtin_groups and self._context.choices is None:
                self.is_partial = True
                return None
        if isinstance(default, GroupDefault) and self._context.builtin_groups:
            self._resolve_group(default, config_path.rpartition("/")[0])
        return default

    def _resolve_group(self, default: GroupDefault, within: str) -> None:
        """Make the entry's group absolute, unless it is a subfolder of `within`, the folder of the entry's file.

        Hydra would read `model: a` in experiment/x.yaml as experiment/model/a.yaml. Here a preset's keys are top-level
        keys even without a `@package` header, so its groups are top-level too, and the entry can mean model/a.yaml.
        """
        group = str(default.group)
        if within and not group.startswith("/") and not self.group_exists(f"{within}/{group}"):
            group = f"/{group}"
        default.group = group
        if default.override and group.startswith("/") and default.package is None:
            default.package = "_global_" + group.replace("/", ".")

    def missing_file_error(self, error: MissingConfigException) -> InputError:
        """Return the error for a file that a defaults list names but that does not exist, with the entry's line."""
        wanted = str(error.missing_cfg_file)
        group, _, name = wanted.rpartition("/")
        # Hydra's error does not say which entry failed, so take the last entry that has the file's name or group.
        lines = [
            entry
            for entries in self.entries.values()
            for default, entry in entries
            if name in format_value(entry.value) or (group and getattr(default, "group", "").endswith(group))
        ]
        location = f"{lines[-1].location}: " if lines else ""
        known = [each for each in self.get_group_options(group) if each != name]
        folders = " or ".join(map(str, dict.fromkeys(self._folders[:-1]))) or "drapsweep's built-in configs"
        fix = format_suggestion(name, known, list_all=False) or "Correct the name, or add its folder with --config-dir."
        return InputError(f"{location}defaults needs {wanted}.yaml, which is not in {folders}. {fix}")

    def format_error(self, error: Exception) -> str:
        """Return the message of one of Hydra's errors on one line, with the file's path in place of `ROOT`."""
        text = " ".join(str(error).split())
        return text.replace(ROOT, str(self._root))


def compose(name: str, folders: Sequence[Path], context: CompositionContext, root: Path | None = None) -> Composition:
    """Follow the defaults lists of the config `name`, which is taken from the first of the folders that has it.

    If `name` is `ROOT`, the config is the file `root`.
    """
    repository = _DefaultsRepository(folders, root, context)
    path = repository.find_path(name)
    with _hydra_version_base(_HYDRA_VERSION):
        overrides = defaults_list.Overrides(repository, list(context.overrides))
        overrides.known_choices.update(context.choices or {})
        try:
            included_configs, _ = defaults_list._create_defaults_list(
                repository, name, overrides, prepend_hydra=False, skip_missing=bool(context.builtin_groups)
            )
        except MissingConfigException as error:
            raise repository.missing_file_error(error) from None
        except RecursionError:
            raise InputError(f"{path} includes itself through its defaults: take that entry out.") from None
        except InputError:
            raise
        except (HydraException, OmegaConfBaseException, ValueError) as error:
            raise InputError(f"{path} cannot be composed: {repository.format_error(error)}") from None
    composition = Composition(referenced_groups=repository.referenced_groups, is_partial=repository.is_partial)
    for each in included_configs:
        included = str(each.config_path)
        composition.parts.append(
            repository.builtin_choices.get(included) or ConfigPart(repository.files[included], each.package or "")
        )
    composition.choices = {
        key: choice for key, choice in overrides.known_choices.items() if key not in context.builtin_groups
    }
    composition.choices |= {key: None for key, deletion in overrides.deletions.items() if deletion.used}
    for key, use in overrides.override_metadata.items():
        if use.used:  # Hydra records no known choice for a group that is given a list of choices
            composition.choices.setdefault(key, format_value(overrides.override_choices[key]).strip("[]"))
        elif use.containing_config_path:
            file = repository.files[use.containing_config_path].path
            composition.unmatched_overrides[key] = Assignment(key, overrides.override_choices[key], location=str(file))
    return composition
