"""The table of a study's keys, and functions that classify their names.

A key is a setting with a dotted name, such as `noise.snr_db`. There are three kinds:

- A config group, such as `noise`, selects a choice: a function or class with its parameters.
- A parameter of a choice is named after its group, as `noise.snr_db` is.
- Every other key, such as `iterations`, is declared by a field of a dataclass. `KEYS` holds these.
"""

import dataclasses
import enum
import functools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from drapsweep.pipeline.study.settings import StorageOptions, StudyOptions
from drapsweep.pipeline.study.values import Value, split_element
from drapsweep.pipeline.study.variables import VARIABLES
from drapsweep.solver.keys import ComponentName, Key, check_value, declared_fields, takes_component
from drapsweep.solver.options import Options
from drapsweep.solver.simulation.stack import StackOptions

Settings = TypeVar("Settings")

METHOD_GROUPS = ("algorithm", "preprocess", "start")
CONDITION_GROUPS = ("optics", "pupil", "diversity", "wavefront", "amplitude", "noise")
GROUPS = (*METHOD_GROUPS, *CONDITION_GROUPS)
BASIS = "refinement.basis"
# A built-in key names the choice from each of these groups, and a stage may have its own. A *plain* choice, like
# `constraint=support`, has no file and no parameters. It is only the key's value, and not among a sweep's choices.
KEYED_GROUPS = {"constraint": "constraint", "likelihood": "refinement.likelihood", "basis": BASIS}
GROUP_OF_KEY = {key: group for group, key in KEYED_GROUPS.items()}
ALL_GROUPS = (*GROUPS, *KEYED_GROUPS)
RELAXATION = "relaxation"  # the one parameter of an algorithm whose key does not begin with "algorithm."
NA = "optics.na"
F_NUMBER = "optics.f_number"  # the built-in optics take this key in place of the NA
METRIC = "metric"  # the config folder of users' metrics, which is not one of a sweep's groups
POINT = "point"  # the name of the dimension that zipped axes share
# The names that the latest release left free for users' own metrics and for the variables in their config files.
NEWER_NAMES = frozenset(
    (
        "amplitude",
        "basis",
        "keep_fields",
        "likelihood",
        "one_at_a_time",
        "preprocess",
        "restarts",
        "success",
        "switch",
        "threshold",
    )
)

_ALIASES = {
    **dict.fromkeys(("λ", "β", "lambda", "beta", "algorithm.relaxation"), RELAXATION),
    **{f"{group}.name": group for group in (*GROUPS, "constraint", "cluster")},
    "center": "centre",
    "colors": "colours",
}


class KeyRole(enum.Enum):
    """The part of a study that a key controls. Each value is the dataclass whose fields declare those keys.

    METHOD keys say how a stack of images is solved, and CONDITION keys how it is simulated. Only these can be swept.
    STORED keys say what is recorded of each run.
    """

    METHOD = Options
    CONDITION = StackOptions
    STORED = StorageOptions
    OTHER = StudyOptions


@dataclass(frozen=True)
class KeyDeclaration:
    """One key, as a field of a dataclass declares it."""

    name: str  # the full dotted name
    kind: Any  # the type of its values
    key: Key  # its help text, unit and limits
    default: Value
    path: tuple[str, ...]  # the attribute names that lead to its value from an instance of the dataclass

    def check(self, value: Value) -> None:
        """Raise InputError if the key cannot have this value."""
        check_value(self.name, value, self.kind, self.key)

    def value_in(self, settings: object) -> Value:
        """Return the key's value in an instance of the dataclass that declares it."""
        return functools.reduce(getattr, self.path, settings)


def _walk_fields(owner: Any, prefix: str) -> Iterator[KeyDeclaration]:
    """Yield the declaration of each key of a dataclass, descending into the fields that are dataclasses too."""
    for each in declared_fields(owner):
        name = prefix + each.name
        if not dataclasses.is_dataclass(each.kind):
            yield KeyDeclaration(name, each.kind, each.key, each.default, (each.field,))
            continue
        for inner in declarations(each.kind, f"{name}.").values():
            # A nested key inherits `unused_while`, as every `refinement.*` key is unused with refine=false.
            key = dataclasses.replace(inner.key, unused_while=inner.key.unused_while or each.key.unused_while)
            yield dataclasses.replace(inner, key=key, path=(each.field, *inner.path))


def declarations(owner: Any, prefix: str = "") -> dict[str, KeyDeclaration]:
    """Return the keys that a dataclass declares, by name, including those of its nested dataclasses."""
    return {each.name: each for each in _walk_fields(owner, prefix)}


def build_options(owner: type[Settings], values: Mapping[str, Value], prefix: str = "") -> Settings:
    """Build a dataclass from the values of its keys. A key that is not in `values` gets its default."""
    arguments: dict[str, Any] = {}
    for each in declared_fields(owner):
        name = prefix + each.name
        if dataclasses.is_dataclass(each.kind):
            arguments[each.field] = build_options(each.kind, values, f"{name}.")  # type: ignore[arg-type]
        elif name in values:
            value = values[name]
            is_component = takes_component(each.kind) and isinstance(value, str) and value not in each.key.choices
            arguments[each.field] = ComponentName(value) if is_component else value
    return owner(**arguments)


# Every key of a study that is neither a config group nor a parameter of a choice.
KEYS = {name: each for role in KeyRole for name, each in declarations(role.value).items()}
NAMES = {role: tuple(declarations(role.value)) for role in KeyRole}
ROLES = {name: role for role in KeyRole for name in NAMES[role]}
# The keys that are saved in a store's sweep.
EXPERIMENT_KEYS = tuple(name for name in KEYS if ROLES[name] is not KeyRole.OTHER)
# The keys that add variables to every run, as `bound` does. `refine` is not one, because it changes the runs' results.
VARIABLE_SWITCHES = frozenset(NAMES[KeyRole.STORED]) & {variable.needs for variable in VARIABLES.values()}
# The keys that only select which variables are computed, and do not change their values.
VARIABLE_SELECTORS = VARIABLE_SWITCHES | {"bound_only"}
# The order of a dataset's dimensions. The group `start` stands before `start_distance`, where stores have always had
# it.
_METHOD_ORDER = list(NAMES[KeyRole.METHOD])
_METHOD_ORDER.insert(_METHOD_ORDER.index("start_distance"), "start")
_ORDER = ("algorithm", "preprocess", *_METHOD_ORDER, *CONDITION_GROUPS, *NAMES[KeyRole.CONDITION])


def canonical_key(key: str) -> str:
    """Return the standard spelling of a key that a user has typed, with aliases resolved.

    The first two parts of the name are put in lower case, so `Noise.SNR_dB` becomes `noise.snr_db`. An algorithm's
    parameters keep their case. So do any further parts, which name an item inside a parameter.
    """
    group, dot, rest = key.strip().partition(".")
    group = group.lower()
    if group != "algorithm":
        name, _, _ = rest.partition(".")
        rest = name.lower() + rest[len(name) :]
    key = group + dot + re.sub(r"\[(\d+)\]$", r".\1", rest)  # defocus[0] becomes defocus.0
    return _ALIASES.get(key, key)


def parameter_key(group: str, parameter: str) -> str:
    """Return the key that sets a parameter of a group's choices, such as `noise.snr_db`."""
    if group == "algorithm" and parameter == RELAXATION:
        return RELAXATION
    return f"{group}.{parameter}"


def parameter_name(key: str) -> str:
    """Return a key without its group, such as `snr_db` for `noise.snr_db`."""
    return key.partition(".")[2] or key


def is_element(key: str) -> bool:
    """Return whether the key names one element of a list, as `diversity.defocus.0` does."""
    return split_element(parameter_name(key))[1] is not None


def group_name(key: str) -> str:
    """Return the part of a key before its first dot, or `algorithm` for `relaxation`."""
    if key == RELAXATION:
        return "algorithm"
    return key.partition(".")[0]


def selecting_key(group: str) -> str:
    """Return the key that selects a group's choice, such as `noise` for noise and `refinement.basis` for basis."""
    return KEYED_GROUPS.get(group, group)


def is_method_key(key: str) -> bool:
    """Return whether the key belongs to a method, that is, whether it affects how a stack is solved."""
    return ROLES.get(key) is KeyRole.METHOD or group_name(key) in (*METHOD_GROUPS, *KEYED_GROUPS)


def is_algorithm_parameter(key: str) -> bool:
    return key != "algorithm" and group_name(key) == "algorithm"


def can_be_swept(key: str) -> bool:
    return ROLES.get(key) in (KeyRole.METHOD, KeyRole.CONDITION) or group_name(key) in ALL_GROUPS


def sort_key(key: str) -> tuple[int, bool, str]:
    """Return a value that sorts swept keys into the order of the dataset's dimensions.

    That order does not depend on how a command was typed. A group comes before the parameters of its choices.
    """
    if group_name(key) in GROUPS:
        return _ORDER.index(group_name(key)), "." in key, key
    if key not in KEYS:
        return _ORDER.index(KEYED_GROUPS[group_name(key)]), True, key
    return _ORDER.index(key), False, key


def dimension_name(key: str) -> str:
    """Return the name that a key has in the dataset, with underscores for dots."""
    return key.replace(".", "_")
