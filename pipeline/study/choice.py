"""A choice, which is one entry of a config group, and the stages of an algorithm that is made of others."""

import dataclasses
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

from drapsweep.pipeline.study.values import Value, hashable, split_element
from drapsweep.solver.legacy_modules import normalise_target
from drapsweep.solver.method.auto import auto
from drapsweep.solver.method.fits import likelihood

FROM_PYTHON = "<python>."  # the prefix of the target of a choice that was passed as a Python function
STAGES = "stages"  # the entry of a file that lists stages, and the target of an algorithm that is made of stages
_AUTO_TARGET = f"{auto.__module__}.{auto.__name__}"
_FIT_TARGETS = (_AUTO_TARGET, f"{likelihood.__module__}.{likelihood.__name__}")
_MISSING = object()


@dataclass(frozen=True)
class Choice:
    """One entry of a config group, such as `algorithm=drap`: a function or class, and the values of its parameters.

    An algorithm such as `hio+lbfgs` has `stages` in place of a function. Its parameters are those that its stages leave
    open, and a parameter that is None leaves each stage at its own value.
    """

    name: str
    target: str  # the dotted path of the function or class
    parameters: Mapping[str, Value]
    stages: tuple["StageSpec", ...] = field(default=(), kw_only=True)
    declares_cost: bool = field(default=False, kw_only=True)  # whether the function states its own cost

    @property
    def is_built_in(self) -> bool:
        if self.stages:
            return all(stage.choice.is_built_in for stage in self.stages)
        return self.target.startswith("drapsweep.")

    @property
    def is_from_python(self) -> bool:
        """Whether the choice was passed as a Python function, and so has no config file."""
        return self.target.startswith(FROM_PYTHON)

    @property
    def function(self) -> str:
        """The name of the target without its module, which stays the same if the function moves to another module."""
        return self.target.rpartition(".")[2]

    @property
    def ends_with_fit(self) -> bool:
        """Whether the algorithm's last stage is a maximum-likelihood fit."""
        return (self.stages[-1].choice if self.stages else self).target in _FIT_TARGETS

    @property
    def stops_by_itself(self) -> bool:
        """Whether this is `auto`, which chooses its own stages and their lengths."""
        return self.target == _AUTO_TARGET

    @property
    def is_plain(self) -> bool:
        """Whether the algorithm is one stage that is not a maximum-likelihood fit."""
        return not self.stages and not self.ends_with_fit

    @cached_property
    def resolved_stages(self) -> tuple["StageSpec", ...]:
        """The algorithm's stages, with its parameters filled in. A plain algorithm is its own only stage."""
        if not self.stages:
            return (StageSpec(self),)
        values = {name: value for name, value in self.parameters.items() if value is not None}
        return tuple(stage.with_open_values(values) for stage in self.stages)

    @property
    def parts(self) -> list["Choice"]:
        """The choices that have the code: those of the stages, or else this choice itself."""
        return [stage.choice for stage in self.resolved_stages] if self.stages else [self]

    def get(self, parameter: str, default: Value = None) -> Value:
        """Return the value of a parameter, or of one element of a list if the name is like `defocus.0`."""
        name, index = split_element(parameter)
        value = self.parameters.get(name, default)
        if index is None:
            return value
        if isinstance(value, list) and index < len(value):
            return value[index]
        return default

    def has(self, parameter: str) -> bool:
        return self.get(parameter, _MISSING) is not _MISSING

    def with_values(self, values: Mapping[str, Value]) -> Self:
        """Return a copy with new values for some parameters or list elements. Unknown names are ignored."""
        parameters = dict(self.parameters)
        for parameter in filter(self.has, values):
            name, index = split_element(parameter)
            if index is None:
                parameters[name] = values[parameter]
            else:
                parameters[name] = [*parameters[name][:index], values[parameter], *parameters[name][index + 1 :]]
        return dataclasses.replace(self, parameters=parameters)

    @cached_property
    def identity(self) -> Hashable:
        """The name and the parameters, in a hashable form. Choices with the same identity count as one."""
        return self.name, hashable(dict(self.parameters))

    def to_plain(self) -> list[Any]:
        """Return the list that stores keep: the name, the target, the parameters, and a mapping of anything else."""
        stages = [[stage.choice.to_plain(), stage.options, stage.own_parameters] for stage in self.stages]
        others = {name: value for name, value in ((STAGES, stages), ("declares_cost", self.declares_cost)) if value}
        return [self.name, self.target, self.parameters, *([others] if others else [])]

    @staticmethod
    def from_plain(name: str, target: str, parameters: Mapping[str, Value], others: Any = None) -> "Choice":
        """Return the choice whose `to_plain` gave these arguments."""
        others = others or {}
        stages = tuple(
            StageSpec(Choice.from_plain(*choice), options, tuple(own))
            for choice, options, own in others.get(STAGES, ())
        )
        declares_cost = others.get("declares_cost", False)
        return Choice(name, normalise_target(target), parameters, stages=stages, declares_cost=declares_cost)


@dataclass(frozen=True)
class StageSpec:
    """One stage of an algorithm, with the keys that its file gives to it alone. Those win over the study's keys."""

    choice: Choice
    options: Mapping[str, Value] = field(default_factory=dict)  # by key, such as `iterations` or `refinement.terms`
    own_parameters: tuple[str, ...] = ()  # the names of the parameters that the file sets

    def with_open_values(self, values: Mapping[str, Value]) -> "StageSpec":
        """Return the stage with new values for those parameters that it does not set itself."""
        open_values = {name: value for name, value in values.items() if name not in self.own_parameters}
        return dataclasses.replace(self, choice=self.choice.with_values(open_values))
