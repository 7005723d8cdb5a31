"""The one door for algorithms, ours and users': what a function's signature says about how to run it."""

import inspect
import math
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from drapsweep.solver.algorithms import Interval
from drapsweep.solver.errors import InputError

Kind = Literal["coefficients", "step", "solver"]

# The arguments that each kind is given, by name, if it asks for them.
SUPPLIED: dict[Kind, tuple[str, ...]] = {
    "coefficients": ("iteration", "iterations", "rng"),
    "step": ("iteration", "iterations", "rng"),
    "solver": ("optics", "pupil", "diversity", "start", "iterations", "rng"),
}
_POSITIONAL: dict[Kind, int] = {"coefficients": 0, "step": 3, "solver": 1}


def _arguments(function: Callable[..., Any]) -> list[inspect.Parameter]:
    listed = inspect.signature(function).parameters.values()
    return [argument for argument in listed if argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)]


def type_hints(target: Callable[..., Any]) -> dict[str, Any]:
    """The annotations of a function's or constructor's arguments; none if they cannot be evaluated."""
    try:
        return typing.get_type_hints(target.__init__ if inspect.isclass(target) else target, include_extras=True)
    except (NameError, TypeError):
        return {}


@dataclass(frozen=True)
class Scheme:
    """An algorithm's function or class, with its kind.

    A first argument `y` makes it a step function of (y, P_A, P_B), and `images` a whole solver; otherwise it gives
    the five coefficients. A class is built anew for each run from the parameters, and its instance is the function.
    """

    target: Callable[..., Any]
    kind: Kind
    wants: tuple[str, ...]
    parameters: Mapping[str, Any]  # defaults; inspect.Parameter.empty where there is none
    relaxations: Interval

    @classmethod
    def of(cls, target: Callable[..., Any]) -> "Scheme":
        arguments = _arguments(target.__call__)[1:] if inspect.isclass(target) else _arguments(target)
        names = [argument.name for argument in arguments]
        is_step = names[:1] == ["y"] or [name.lower().replace("_", "") for name in names[1:3]] == ["pa", "pb"]
        kind: Kind = "step" if is_step else "solver" if names[:1] == ["images"] else "coefficients"
        if len(arguments) < _POSITIONAL[kind]:
            raise InputError(f"{target.__name__}({', '.join(names)}) is no step function: give it (y, P_A, P_B).")
        rest = arguments[_POSITIONAL[kind] :]
        wants = tuple(argument.name for argument in rest if argument.name in SUPPLIED[kind])
        own = _arguments(target) if inspect.isclass(target) else [each for each in rest if each.name not in wants]
        notes = typing.get_args(type_hints(target).get("relaxation"))
        interval = next((note for note in notes if isinstance(note, Interval)), Interval(-math.inf, math.inf))
        return cls(target, kind, wants, {argument.name: argument.default for argument in own}, interval)

    def bind(self, parameters: Mapping[str, Any]) -> Callable[..., Any]:
        """A fresh function for one run. Call it with the kind's positional arguments and all that is SUPPLIED."""
        function: Any
        function, own = (self.target(**parameters), {}) if inspect.isclass(self.target) else (self.target, parameters)
        return lambda *given, **supplied: function(*given, **{name: supplied[name] for name in self.wants}, **own)
