"""The one door for algorithms, ours and users': what a function's signature says about how to run it."""

import inspect
import math
import typing
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from drapsweep.solver.errors import InputError
from drapsweep.solver.options import Options
from drapsweep.solver.projection import screening
from drapsweep.solver.reach import Reach

Kind = Literal["coefficients", "step", "field step", "solver"]

_OF_A_LOOP = ("iteration", "iterations", "rng")
# Released solvers may have parameters of these names, so one with a default or a value stays the user's.
_UNLESS_OWN = ("M", "M_adjoint", "P_chi", "callback")
# The arguments that each kind is given, by name, if it asks for them.
SUPPLIED: dict[Kind, tuple[str, ...]] = {
    "coefficients": _OF_A_LOOP,
    "step": _OF_A_LOOP,
    "field step": _OF_A_LOOP,
    "solver": ("optics", "pupil", "diversity", "start", "iterations", "rng", *_UNLESS_OWN),
}
_POSITIONAL: dict[Kind, int] = {"coefficients": 0, "step": 3, "field step": 3, "solver": 1}
SIGNATURES = (
    "A step begins with (y, P_A, P_B) or (x, P_chi, P_Omega), a whole solver with (images), and a function of five "
    "coefficients with none of them."
)


@dataclass(frozen=True)
class Interval:
    """The values that an algorithm accepts for a parameter, as in `relaxation: Annotated[float, Interval(0, 1)]`.

    Attributes:
        low: the least.
        high: the greatest.
        open_below: whether `low` itself is left out.
    """

    low: float
    high: float
    open_below: bool = False

    def __contains__(self, value: float) -> bool:
        if self.open_below and value == self.low:
            return False
        return math.isfinite(value) and self.low <= value <= self.high

    def __str__(self) -> str:
        opening = "(" if self.open_below or math.isinf(self.low) else "["
        closing = ")" if math.isinf(self.high) else "]"
        return f"{opening}{self.low:g}, {self.high:g}{closing}"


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


def _spelled(name: str) -> str:
    return name.lower().replace("_", "")


def _kind(names: list[str]) -> Kind:
    projectors = list(map(_spelled, names[1:3]))
    if names[:1] == ["y"] or sorted(projectors) == ["pa", "pb"]:
        return "step"
    if sorted(projectors) == ["pchi", "pomega"]:
        return "field step"
    if names[:1] == ["images"]:
        return "solver"
    return "coefficients"


def name_of(target: Any) -> str:
    return str(getattr(getattr(target, "func", target), "__name__", type(target).__name__))


def _check(function: Any, name: str, arguments: list[inspect.Parameter], kind: Kind) -> None:
    """That it can be called as its kind is: the first arguments by place, and the others by name."""
    names = [argument.name for argument in arguments]
    call = f"{name}({', '.join(names)})"
    count = _POSITIONAL[kind]
    deferring = (inspect.isgeneratorfunction, inspect.iscoroutinefunction, inspect.isasyncgenfunction)
    if any(test(function) for test in deferring):
        raise InputError(f"{call} yields or is async: make it a plain function that returns its result.")
    if len(arguments) < count:
        raise InputError(f"{call} is no step function: give it (y, P_A, P_B).")
    if count > 1 and list(map(_spelled, names[1:3])) in (["pb", "pa"], ["pomega", "pchi"]):
        raise InputError(f"{call} would get each projector under the other's name: put {names[2]} before {names[1]}.")
    for place, argument in enumerate(arguments):
        if place < count and argument.kind is argument.KEYWORD_ONLY:
            raise InputError(f"{call} takes {argument.name} only by name: put it before the *.")
        if place >= count and argument.kind is argument.POSITIONAL_ONLY:
            raise InputError(f"{call} takes {argument.name} only by place: put it after the /.")


def _ranges(target: Callable[..., Any]) -> dict[str, Interval]:
    hints = type_hints(target)
    return {name: note for name in hints for note in typing.get_args(hints[name]) if isinstance(note, Interval)}


@dataclass(frozen=True)
class Scheme:
    """An algorithm's function or class, with its kind.

    A first argument `y` makes it a step function of (y, P_A, P_B), (x, P_chi, P_Omega) a step on the field, and
    `images` a whole solver; otherwise it gives the five coefficients. A class is built anew for each run from the
    parameters, and its instance is the function.
    """

    target: Callable[..., Any]
    kind: Kind
    wants: tuple[str, ...]  # of what is SUPPLIED
    parameters: Mapping[str, Any]  # defaults; inspect.Parameter.empty where there is none
    ranges: Mapping[str, Interval]  # of the parameters that are annotated with one

    @classmethod
    def of(cls, target: Callable[..., Any], given: Collection[str] = ()) -> "Scheme":
        """`given` are the names that the user has a value for. It raises InputError for a signature that cannot be."""
        function = target
        if inspect.isclass(target):
            if not any("__call__" in vars(base) for base in target.__mro__):
                raise InputError(f"The class {target.__name__} has no __call__, which is to be the algorithm: add one.")
            function = target.__call__
            arguments = _arguments(function)[1:]  # without self
        else:
            arguments = _arguments(target)
        kind = _kind([argument.name for argument in arguments])
        _check(function, name_of(target), arguments, kind)
        named = arguments[_POSITIONAL[kind] :]
        valued = {argument.name for argument in named if argument.default is not argument.empty} | set(given)
        supplied = set(SUPPLIED[kind]) - (valued & set(_UNLESS_OWN))
        wants = tuple(argument.name for argument in named if argument.name in supplied)
        own = [argument for argument in named if argument.name not in wants]
        if inspect.isclass(target):
            for argument in own:
                if argument.default is argument.empty:
                    raise InputError(
                        f"{target.__name__}.__call__ needs {argument.name}, which it would not get: parameters go to "
                        f"__init__. {SIGNATURES}"
                    )
            own = _arguments(target)
        return cls(target, kind, wants, {argument.name: argument.default for argument in own}, _ranges(target))

    @property
    def wants_transforms(self) -> bool:
        return "M" in self.wants or "M_adjoint" in self.wants

    @cached_property
    def _reach(self) -> Reach:
        return Reach(self.target)

    @cached_property
    def can_take_sums(self) -> bool:
        return self.kind == "coefficients" or (self.kind == "step" and screening.can_take_sums(self._reach))

    @cached_property
    def is_counted(self) -> bool:
        """Whether its cost can be known: it transforms only by what it is given, or by calling `retrieve`."""
        if self.kind == "solver" and not self.wants_transforms and not screening.calls_retrieve(self._reach):
            return False
        return self.kind == "coefficients" or not screening.has_uncounted_transforms(self._reach)


@dataclass(frozen=True)
class Method:
    """An algorithm, with its parameters and all else that decides how a stack is solved."""

    scheme: Scheme
    parameters: Mapping[str, Any] = field(default_factory=dict)
    options: Options = field(default_factory=Options)

    def __post_init__(self) -> None:
        options = self.options
        if self.scheme.kind != "solver" and not options.pays_for_the_polish:  # a whole solver gets none
            raise InputError(
                f"budget={options.budget} does not pay for polish={options.polish}, which costs {options.polish_cost} "
                "transforms: raise the budget, or lower the polish, as with polish=0."
            )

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
