"""The one door for algorithms, ours and users': what a function's signature says about how to run it."""

import inspect
import math
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from drapsweep.solver.errors import InputError
from drapsweep.solver.options import Options

Kind = Literal["coefficients", "step", "solver"]

# The arguments that each kind is given, by name, if it asks for them.
SUPPLIED: dict[Kind, tuple[str, ...]] = {
    "coefficients": ("iteration", "iterations", "rng"),
    "step": ("iteration", "iterations", "rng"),
    "solver": ("optics", "pupil", "diversity", "start", "iterations", "rng"),
}
_POSITIONAL: dict[Kind, int] = {"coefficients": 0, "step": 3, "solver": 1}


@dataclass(frozen=True)
class Interval:
    """The values that an algorithm accepts for a parameter, as in `relaxation: Annotated[float, Interval(0, 1)]`."""

    low: float
    high: float
    open_below: bool = False

    def __contains__(self, value: float) -> bool:
        if self.open_below and value == self.low:
            return False
        return math.isfinite(value) and self.low <= value <= self.high

    def __str__(self) -> str:
        bracket = "(" if self.open_below else "["
        return f"{bracket}{self.low:g}, {self.high:g}]"


def _arguments(function: Callable[..., Any]) -> list[inspect.Parameter]:
    listed = inspect.signature(function).parameters.values()
    return [argument for argument in listed if argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)]


def type_hints(target: Callable[..., Any]) -> dict[str, Any]:
    """The annotations of a function's or constructor's arguments; none if they cannot be evaluated."""
    function = target.__init__ if inspect.isclass(target) else target
    try:
        return typing.get_type_hints(function, include_extras=True)
    except (NameError, TypeError):
        return {}


def _kind(names: list[str]) -> Kind:
    projectors = [name.lower().replace("_", "") for name in names[1:3]]
    if names[:1] == ["y"] or projectors == ["pa", "pb"]:
        return "step"
    if names[:1] == ["images"]:
        return "solver"
    return "coefficients"


def _ranges(target: Callable[..., Any]) -> dict[str, Interval]:
    hints = type_hints(target)
    return {name: note for name in hints for note in typing.get_args(hints[name]) if isinstance(note, Interval)}


@dataclass(frozen=True)
class Scheme:
    """An algorithm's function or class, with its kind.

    A first argument `y` makes it a step function of (y, P_A, P_B), and `images` a whole solver; otherwise it gives
    the five coefficients. A class is built anew for each run from the parameters, and its instance is the function.
    """

    target: Callable[..., Any]
    kind: Kind
    wants: tuple[str, ...]  # of what is SUPPLIED
    parameters: Mapping[str, Any]  # defaults; inspect.Parameter.empty where there is none
    ranges: Mapping[str, Interval]  # of the parameters that are annotated with one

    @classmethod
    def of(cls, target: Callable[..., Any]) -> "Scheme":
        if inspect.isclass(target):
            _self, *arguments = _arguments(target.__call__)
        else:
            arguments = _arguments(target)
        names = [argument.name for argument in arguments]
        kind = _kind(names)
        if len(arguments) < _POSITIONAL[kind]:
            raise InputError(f"{target.__name__}({', '.join(names)}) is no step function: give it (y, P_A, P_B).")
        named = arguments[_POSITIONAL[kind] :]
        wants = tuple(argument.name for argument in named if argument.name in SUPPLIED[kind])
        if inspect.isclass(target):
            own = _arguments(target)
        else:
            own = [argument for argument in named if argument.name not in wants]
        return cls(target, kind, wants, {argument.name: argument.default for argument in own}, _ranges(target))


@dataclass(frozen=True)
class Method:
    """An algorithm, with its parameters and all else that decides how a stack is solved."""

    scheme: Scheme
    parameters: Mapping[str, Any] = field(default_factory=dict)
    options: Options = field(default_factory=Options)

    def bind(self) -> Callable[..., Any]:
        """A fresh function for one run. Call it with the kind's positional arguments and all that is SUPPLIED."""
        function: Any = self.scheme.target
        parameters = self.parameters
        if inspect.isclass(self.scheme.target):
            function = function(**parameters)
            parameters = {}

        def bound(*given: Any, **supplied: Any) -> Any:
            return function(*given, **{name: supplied[name] for name in self.scheme.wants}, **parameters)

        return bound
