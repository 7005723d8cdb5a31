"""A choice whose code has been inspected, with the fingerprint that shows whether that code has changed."""

from dataclasses import dataclass, field
from typing import Any

from drapsweep.pipeline.config.parse.coercion import item_type, strip_annotated
from drapsweep.pipeline.study.choice import Choice, StageSpec
from drapsweep.pipeline.study.values import Value, is_number, split_element
from drapsweep.pipeline.worker.usercode import Sources
from drapsweep.solver.projection.scheme import Interval


@dataclass
class LoadedChoice:
    """A choice whose code has been inspected. Its `parameters` take the user's values while the study is assembled."""

    name: str
    target: str
    parameters: dict[str, Value]
    hints: dict[str, Any]
    ranges: dict[str, Interval]  # the values that each parameter of an algorithm accepts
    sources: Sources = field(default_factory=dict)  # the user's source files that the target needs
    fingerprint: str = ""  # a hash of the user's code; empty for a built-in choice
    pickle: bytes = b""  # the pickled function, if a Python caller gave the choice as a function
    better: Value = None  # for a metric, whether "lower" or "higher" is better
    file_parameters: tuple[str, ...] = ()  # the parameters that name data files
    declares_cost: bool = False
    stages: tuple[StageSpec, ...] = ()  # for an algorithm that is made of others
    parts: tuple["LoadedChoice", ...] = ()  # the loaded algorithm of each of those stages

    @property
    def choice(self) -> Choice:
        """The choice as plain data, with a copy of its current parameters."""
        return Choice(
            self.name, self.target, dict(self.parameters), stages=self.stages, declares_cost=self.declares_cost
        )

    def hint(self, parameter: str) -> Any:
        """Return the type hint of a parameter, or of an element such as `defocus.0`. Return None if it has none."""
        name, index = split_element(parameter)
        hint = self.hints.get(name)
        return hint if index is None else item_type(strip_annotated(hint))

    def assign(self, parameter: str, value: Value) -> None:
        self.parameters = dict(self.choice.with_values({parameter: value}).parameters)

    def is_numeric(self, parameter: str) -> bool:
        return strip_annotated(self.hint(parameter)) in (int, float) or is_number(self.choice.get(parameter))

    def accepts(self, parameter: str, value: Value) -> bool:
        """Return whether the value is in the parameter's range. A parameter without a range accepts any value."""
        return parameter not in self.ranges or (is_number(value) and value in self.ranges[parameter])
