"""The keys by the dotted names that users type, gathered from the dataclasses that declare them."""

import dataclasses
import enum
import functools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from drapsweep.pipeline.study.settings import Stored, StudyOptions
from drapsweep.pipeline.study.values import Value, element_of
from drapsweep.pipeline.study.variables import VARIABLES
from drapsweep.solver.keys import Key, check_value, declared_fields
from drapsweep.solver.options import Options
from drapsweep.solver.simulation.stack import StackOptions

Settings = TypeVar("Settings")

METHOD_GROUPS = ("algorithm",)
CONDITION_GROUPS = ("optics", "pupil", "diversity", "wavefront", "noise")
GROUPS = (*METHOD_GROUPS, *CONDITION_GROUPS)
RELAXATION = "relaxation"  # the one parameter of an algorithm whose key does not begin with "algorithm."
METRIC = "metric"  # the folder of users' metrics, which is no group of a sweep
POINT = "point"  # the dimension of zipped axes

_ALIASES = {
    **dict.fromkeys(("λ", "β", "lambda", "beta", "algorithm.relaxation"), RELAXATION),
    **{f"{group}.name": group for group in (*GROUPS, "cluster")},
    "center": "centre",
}


class Role(enum.Enum):
    """What a key decides. Each role's keys are the fields of its class, and only the first two roles can be swept."""

    METHOD = Options
    CONDITION = StackOptions
    STORED = Stored
    OTHER = StudyOptions


@dataclass(frozen=True)
class Declaration:
    name: str
    kind: Any  # its type
    key: Key
    default: Value
    path: tuple[str, ...]  # of attributes, from the class that declares it

    def check(self, value: Value) -> None:
        check_value(self.name, value, self.kind, self.key)

    def value_in(self, settings: object) -> Value:
        return functools.reduce(getattr, self.path, settings)


def _walk(owner: Any, prefix: str) -> Iterator[Declaration]:
    for each in declared_fields(owner):
        name = prefix + each.name
        if not dataclasses.is_dataclass(each.kind):
            yield Declaration(name, each.kind, each.key, each.default, (each.field,))
            continue
        for inner in declarations(each.kind, f"{name}.").values():
            key = dataclasses.replace(inner.key, idle_while=inner.key.idle_while or each.key.idle_while)
            yield dataclasses.replace(inner, key=key, path=(each.field, *inner.path))


def declarations(owner: Any, prefix: str = "") -> dict[str, Declaration]:
    """A dataclass's keys by name, those of its sections included."""
    return {each.name: each for each in _walk(owner, prefix)}


def built(owner: type[Settings], values: Mapping[str, Value], prefix: str = "") -> Settings:
    """A dataclass from the values of its keys. What is not among them has its default."""
    arguments = {}
    for each in declared_fields(owner):
        name = prefix + each.name
        if dataclasses.is_dataclass(each.kind):
            arguments[each.field] = built(each.kind, values, f"{name}.")  # type: ignore[arg-type]
        elif name in values:
            arguments[each.field] = values[name]
    return owner(**arguments)


# The keys that are no parameter of a choice.
KEYS = {name: each for role in Role for name, each in declarations(role.value).items()}
NAMES = {role: tuple(declarations(role.value)) for role in Role}
ROLES = {name: role for role in Role for name in NAMES[role]}
EXPERIMENT = tuple(name for name in KEYS if ROLES[name] is not Role.OTHER)  # the keys that a store remembers
# The keys that store a variable for every run, as `bound` does; `refine` changes the runs themselves.
SWITCHES = frozenset(NAMES[Role.STORED]) & {variable.needs for variable in VARIABLES.values()}
# The keys that only select which variables are computed, and leave each run as it is.
SELECTORS = SWITCHES | {"bound_only"}
_ORDER = (*METHOD_GROUPS, *NAMES[Role.METHOD], *CONDITION_GROUPS, *NAMES[Role.CONDITION])


def canonical(key: str) -> str:
    """A key as the schema spells it. An algorithm's parameters keep their case, and so does what is within any."""
    group, dot, rest = key.strip().partition(".")
    group = group.lower()
    if group != "algorithm":
        name, _, _ = rest.partition(".")
        rest = name.lower() + rest[len(name) :]
    key = group + dot + re.sub(r"\[(\d+)\]$", r".\1", rest)  # defocus[0] is defocus.0
    return _ALIASES.get(key, key)


def parameter_key(group: str, parameter: str) -> str:
    if group == "algorithm" and parameter == RELAXATION:
        return RELAXATION
    return f"{group}.{parameter}"


def parameter_of(key: str) -> str:
    return key.partition(".")[2] or key


def is_element(key: str) -> bool:
    """Whether it is one element of a list, as diversity.defocus.0 is."""
    return element_of(parameter_of(key))[1] is not None


def group_of(key: str) -> str:
    if key == RELAXATION:
        return "algorithm"
    return key.partition(".")[0]


def is_method(key: str) -> bool:
    return ROLES.get(key) is Role.METHOD or group_of(key) in METHOD_GROUPS


def is_algorithm_parameter(key: str) -> bool:
    return key != "algorithm" and group_of(key) == "algorithm"


def can_be_swept(key: str) -> bool:
    return ROLES.get(key) in (Role.METHOD, Role.CONDITION) or group_of(key) in GROUPS


def rank(key: str) -> tuple[int, bool, str]:
    """The order of the dimensions, which does not depend on how a command was typed. A choice precedes its keys."""
    if group_of(key) in GROUPS:
        return _ORDER.index(group_of(key)), "." in key, key
    return _ORDER.index(key), False, key


def dimension(key: str) -> str:
    """A key's name in the dataset."""
    return key.replace(".", "_")
