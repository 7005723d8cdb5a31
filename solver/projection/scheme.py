"""The interface for the parts of a method, built-in and users' own: a function's signature decides how it is run.

There are four kinds of algorithm, which are told apart by their first arguments:

- A "step" takes (y, P_A, P_B), a stack of image-plane fields and two projectors, and returns the next y.
- A "field step" takes (x, P_chi, P_Omega), a pupil field and its projectors, and returns the next x.
- A "solver", or whole solver, takes (images), runs its own loop, and returns the pupil field.
- Any other function is of the kind "coefficients", and returns the five `Coefficients` of a step.

The other parts of a method have a kind each. A "preprocess" returns new images, and a "start" returns the first pupil
field. A "fit" is a built-in algorithm that ends with a maximum-likelihood fit to the raw images.

docs/reference/own-code.md describes the kinds for users.
"""

import inspect
import math
import typing
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeVar

from drapsweep.solver.errors import InputError
from drapsweep.solver.options import Options
from drapsweep.solver.projection import code_analysis
from drapsweep.solver.reachability import ReachableObjects

Kind = Literal["coefficients", "step", "field step", "solver", "fit", "preprocess", "start"]
Function = TypeVar("Function", bound=Callable[..., Any])

_LOOP_ARGUMENTS = ("iteration", "iterations", "rng")
# A solver that was written for an earlier release may have its own parameters with these names. So such an argument
# is not supplied if it has a default, or if the user gives it a value.
_OVERRIDABLE_ARGUMENTS = ("M", "M_adjoint", "P_chi", "callback", "declare_cost", "start_distance")
_INSTRUMENT_ARGUMENTS = ("optics", "pupil", "diversity", "M", "M_adjoint", "P_chi", "declare_cost")
# The keyword arguments that each kind of function is given, if its signature names them.
SUPPLIED: dict[Kind, tuple[str, ...]] = {
    "coefficients": _LOOP_ARGUMENTS,
    "step": (*_LOOP_ARGUMENTS, "declare_cost"),
    "field step": (*_LOOP_ARGUMENTS, "declare_cost"),
    "solver": (*_INSTRUMENT_ARGUMENTS, "start", "iterations", "rng", "callback"),
    "fit": (),
    "preprocess": ("images", *_INSTRUMENT_ARGUMENTS, "rng"),
    "start": ("images", *_INSTRUMENT_ARGUMENTS, "rng", "flat_start", "truth", "start_distance"),
}
_POSITIONAL_COUNTS: dict[Kind, int] = dict.fromkeys(SUPPLIED, 0) | {"step": 3, "field step": 3, "solver": 1, "fit": 3}
_fits: set[int] = set()  # the id of each function of the kind "fit"
SIGNATURE_HELP = (
    "The arguments of a step function begin with (y, P_A, P_B) or (x, P_chi, P_Omega). Those of a whole solver begin "
    "with (images). A function that returns five coefficients takes none of these."
)
# The expected signature of a function in each config group of a method.
SIGNATURE_HELP_BY_GROUP = {
    "algorithm": SIGNATURE_HELP,
    "preprocess": (
        "A preprocessor has the signature f(images), and returns new images of the same shape. It may also name "
        "optics, pupil, diversity, rng, M, M_adjoint, P_chi and declare_cost."
    ),
    "start": (
        "A start has the signature f(images, pupil), and returns the first field, N × N. It may also name optics, "
        "diversity, rng, flat_start, truth, M, M_adjoint, P_chi and declare_cost."
    ),
}


def fit_stage(function: Function) -> Function:
    """Mark a built-in algorithm as being of the kind "fit", which takes a `StageInput`, its stage and a `Limit`."""
    _fits.add(id(function))
    return function


@dataclass(frozen=True)
class Interval:
    """The range of values that an algorithm accepts for a parameter.

    Use it in an annotation, as in `relaxation: Annotated[float, Interval(0, 1)]`.

    Attributes:
        low: The lower bound.
        high: The upper bound.
        open_below: Whether `low` itself is excluded.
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
    """Return the annotations of a function or of a class's constructor, or {} if they cannot be evaluated."""
    function = target.__init__ if inspect.isclass(target) else target
    try:
        return typing.get_type_hints(function, include_extras=True)
    except (NameError, TypeError):
        return {}


def _normalise_name(name: str) -> str:
    """Return an argument's name in lower case and without underscores, so that `P_A` and `pa` compare equal."""
    return name.lower().replace("_", "")


def _infer_kind(names: list[str]) -> Kind:
    projectors = list(map(_normalise_name, names[1:3]))
    if names[:1] == ["y"] or sorted(projectors) == ["pa", "pb"]:
        return "step"
    if sorted(projectors) == ["pchi", "pomega"]:
        return "field step"
    if names[:1] == ["images"]:
        return "solver"
    return "coefficients"


def callable_name(target: Any) -> str:
    """Return the name of a function, class, partial or callable object."""
    return str(getattr(getattr(target, "func", target), "__name__", type(target).__name__))


def _check_signature(function: Any, name: str, arguments: list[inspect.Parameter], kind: Kind) -> None:
    """Raise InputError unless the function can be called as an algorithm of its kind.

    The kind's first arguments are passed by position, and all the others by keyword.
    """
    names = [argument.name for argument in arguments]
    call = f"{name}({', '.join(names)})"
    count = _POSITIONAL_COUNTS[kind]
    lazy_function_tests = (inspect.isgeneratorfunction, inspect.iscoroutinefunction, inspect.isasyncgenfunction)
    if any(test(function) for test in lazy_function_tests):
        raise InputError(f"{call} is a generator or is async: make it a plain function that returns its result.")
    if kind in SIGNATURE_HELP_BY_GROUP:
        needed = ("images",) if kind == "preprocess" else SUPPLIED[kind]
        if set(needed).isdisjoint(names):
            raise InputError(f"{call} has the wrong signature. {SIGNATURE_HELP_BY_GROUP[kind]}")
    if len(arguments) < count:
        raise InputError(f"{call} has too few arguments for a step function: give it (y, P_A, P_B).")
    if count > 1 and list(map(_normalise_name, names[1:3])) in (["pb", "pa"], ["pomega", "pchi"]):
        raise InputError(f"{call} has its two projectors in the wrong order: put {names[2]} before {names[1]}.")
    for position, argument in enumerate(arguments):
        if position < count and argument.kind is argument.KEYWORD_ONLY:
            raise InputError(
                f"{call} takes {argument.name} only by keyword, but it is passed by position: put it before the *."
            )
        if position >= count and argument.kind is argument.POSITIONAL_ONLY:
            raise InputError(
                f"{call} takes {argument.name} only by position, but it is passed by keyword: put it after the /."
            )


def _parameter_ranges(target: Callable[..., Any]) -> dict[str, Interval]:
    hints = type_hints(target)
    return {name: note for name in hints for note in typing.get_args(hints[name]) if isinstance(note, Interval)}


@dataclass(frozen=True)
class Scheme:
    """The function or class of one part of a method, with what its signature says about how to run it.

    If the target is a class, a new instance is built from the parameters for each run. That instance is then called
    as the function.
    """

    target: Callable[..., Any]
    kind: Kind
    requested_arguments: tuple[str, ...]  # the names in SUPPLIED that the signature asks for
    parameters: Mapping[str, Any]  # the default of each of the algorithm's own parameters, or inspect.Parameter.empty
    ranges: Mapping[str, Interval]  # the accepted values of each parameter that is annotated with an Interval

    @classmethod
    def from_callable(
        cls, target: Callable[..., Any], given_names: Collection[str] = (), group: str = "algorithm"
    ) -> "Scheme":
        """Inspect a function or class, and raise InputError if its signature cannot be used.

        `given_names` lists the parameters that the user has given a value. `group` is "algorithm", "preprocess" or
        "start".
        """
        function = target
        if inspect.isclass(target):
            if not any("__call__" in vars(base) for base in target.__mro__):
                raise InputError(
                    f"The class {target.__name__} has no __call__ method: add one that carries out the algorithm."
                )
            function = target.__call__
            arguments = _arguments(function)[1:]  # without self
        else:
            arguments = _arguments(target)
        kind = typing.cast(Kind, group)
        if group == "algorithm":
            kind = "fit" if id(target) in _fits else _infer_kind([argument.name for argument in arguments])
        _check_signature(function, callable_name(target), arguments, kind)
        named = arguments[_POSITIONAL_COUNTS[kind] :]
        names_with_values = {argument.name for argument in named if argument.default is not argument.empty} | set(
            given_names
        )
        supplied = set(SUPPLIED[kind]) - (names_with_values & set(_OVERRIDABLE_ARGUMENTS))
        requested = tuple(argument.name for argument in named if argument.name in supplied)
        own = [argument for argument in named if argument.name not in requested]
        if inspect.isclass(target):
            for argument in own:
                if argument.default is argument.empty:
                    raise InputError(
                        f"{target.__name__}.__call__ needs the argument {argument.name}, which it would not be given. "
                        f"The parameters of a class are passed to __init__. {SIGNATURE_HELP_BY_GROUP[group]}"
                    )
            own = _arguments(target)
        return cls(
            target, kind, requested, {argument.name: argument.default for argument in own}, _parameter_ranges(target)
        )

    @property
    def has_own_loop(self) -> bool:
        """Whether the algorithm runs its own loop. Such an algorithm cannot be continued, and gets no polish."""
        return self.kind in ("solver", "fit")

    @property
    def is_built_in(self) -> bool:
        return str(getattr(self.target, "__module__", "")).startswith("drapsweep.")

    @property
    def declares_cost(self) -> bool:
        return "declare_cost" in self.requested_arguments

    @property
    def requests_transforms(self) -> bool:
        return "M" in self.requested_arguments or "M_adjoint" in self.requested_arguments

    @cached_property
    def _reachable(self) -> ReachableObjects:
        return ReachableObjects(self.target)

    @cached_property
    def accepts_stack_sums(self) -> bool:
        """Whether the algorithm can run on an iterate that is a `StackSum` in place of an array."""
        return self.kind == "coefficients" or (
            self.kind == "step" and code_analysis.accepts_stack_sums(self._reachable)
        )

    @cached_property
    def is_counted(self) -> bool:
        """Whether the function's cost in Fourier transforms can be known, as far as its code shows.

        It must transform only with the operators that it is given, or by calling `retrieve`, or else declare its cost.
        """
        if self.declares_cost or self.kind == "fit":
            return True
        if self.kind == "solver" and not self.requests_transforms and not code_analysis.calls_retrieve(self._reachable):
            return False
        return self.kind == "coefficients" or not code_analysis.has_uncounted_transforms(self._reachable)


@dataclass(frozen=True, eq=False)
class Component:
    """One part of a method: a function or class, with the values of its parameters."""

    scheme: Scheme
    parameters: Mapping[str, Any] = field(default_factory=dict)

    def bind(self) -> Callable[..., Any]:
        """Return a fresh function for one run, with the parameters filled in.

        Call it with the positional arguments of its kind, and with the SUPPLIED arguments as keywords. It passes on
        only those keywords that the function asks for.
        """
        function: Any = self.scheme.target
        parameters = self.parameters
        if inspect.isclass(self.scheme.target):
            function = function(**parameters)
            parameters = {}

        def bound(*positional: Any, **supplied: Any) -> Any:
            return function(
                *positional, **{name: supplied[name] for name in self.scheme.requested_arguments}, **parameters
            )

        return bound


@dataclass(frozen=True, eq=False)
class MethodStage(Component):
    """One stage of a method: an algorithm, with its parameters and the options that it runs under."""

    options: Options = field(default_factory=Options)
    iterations: int | None = None  # the stage's own number of steps, in place of `switch` or of the rest
    is_closing: bool = False  # whether the stage is the polish or the refinement, which close a method

    @cached_property
    def identity(self) -> Hashable:
        """A value that is equal for stages that take the same steps from the same input.

        It is kept from its first use, since a user's code may change a parameter that is a list.
        """
        fit_settings = self.options.refinement if self.scheme.kind == "fit" else None
        return id(self.scheme.target), repr(self.parameters), self.options.prefix_key, self.is_closing, fit_settings
