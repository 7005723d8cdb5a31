"""The dataclasses that hold a study's settings.

A method (`MethodSpec`) says how a stack of images is solved, and a condition (`ConditionSpec`) says how the stacks are
simulated. Each is made of choices (`Choice`) and of options that the solver package declares. The options that apply to
a study as a whole are declared here.
"""

import dataclasses
import enum
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Self

from drapsweep.pipeline.study.values import Value, hashable, split_element
from drapsweep.pipeline.study.variables import METRICS, REPEATABLE, Better, Variable
from drapsweep.solver.keys import Key
from drapsweep.solver.options import Options
from drapsweep.solver.simulation.stack import StackOptions


class StopReason(enum.IntEnum):
    """The reason why a cell (a method under a condition) stopped at its number of trials.

    A store saves each reason as one digit, so the numbers must never change. docs/methods/stopping.md gives the rules.
    """

    FIXED = 0  # no stopping rule applies to the cell
    OPEN = 1  # the cell has not stopped yet
    CAP = 2  # the study's `trials` ran out before the rule was met
    PRECISE = 3  # its standard error is small enough
    BEST = 4  # it has beaten every other method
    BEATEN = 5  # it was dropped as a clear loser
    TRADE_OFF = 6  # it is ahead of another method by one criterion, and behind by another
    WITHIN_MARGIN = 7  # it is within `stop.margin` of the other remaining methods
    NO_RIVAL = 8  # it is the only method in its condition
    EARLIER_RULE = 9  # it stopped under a different rule from the one that the store now records

    @property
    def text(self) -> str:
        """The reason as tables show it."""
        if self is StopReason.FIXED:
            return ""
        if self is StopReason.TRADE_OFF:
            return "trade-off"
        return self.name.lower().replace("_", " ")


FROM_PYTHON = "<python>."  # the prefix of the target of a choice that was passed as a Python function
RUNS_PER_INTERVAL = 250  # the default of `tune.runs`, for each interval that is searched
_MAX_FIRST_TRIAL = 10**12
_USUAL_PLANES = 5  # the number of planes that is assumed if a diversity's parameters do not tell
_MISSING = object()


@dataclass(frozen=True)
class Choice:
    """One entry of a config group, such as `algorithm=drap`: a function or class, and the values of its parameters."""

    name: str
    target: str  # the dotted path of the function or class
    parameters: Mapping[str, Value]

    @property
    def is_built_in(self) -> bool:
        return self.target.startswith("drapsweep.")

    @property
    def is_from_python(self) -> bool:
        """Whether the choice was passed as a Python function, and so has no config file."""
        return self.target.startswith(FROM_PYTHON)

    @property
    def function(self) -> str:
        """The name of the target without its module, which stays the same if the function moves to another module."""
        return self.target.rpartition(".")[2]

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


@dataclass(frozen=True)
class UserMetric(Choice):
    """A metric that the user has written: a function that computes one number from a finished run."""

    better: Better  # whether lower or higher values are better

    @property
    def variable(self) -> Variable:
        return Variable(self.name.replace("_", " "), better=self.better)


@dataclass(frozen=True)
class MethodSpec:
    """A method, which says how a stack is solved. Every method is run on the same stacks."""

    algorithm: Choice
    options: Options

    @property
    def choices(self) -> dict[str, Choice]:
        return {"algorithm": self.algorithm}

    @property
    def identity(self) -> Hashable:
        """A hashable value. Methods with the same identity give the same results, and count as one."""
        return self.algorithm.identity, self.options

    @property
    def prefix_key(self) -> Hashable:
        """A value that is equal for methods that begin with the same steps, and so can share them."""
        return self.algorithm.identity, self.options.prefix_key


@dataclass(frozen=True)
class ConditionSpec:
    """A condition, which says how the stacks of images are simulated."""

    optics: Choice
    pupil: Choice
    diversity: Choice
    wavefront: Choice
    noise: Choice
    options: StackOptions

    @cached_property
    def choices(self) -> dict[str, Choice]:
        return {group: choice for group, choice in vars(self).items() if isinstance(choice, Choice)}

    @property
    def identity(self) -> Hashable:
        """A hashable value. Conditions with the same identity give the same stacks, and count as one."""
        return self.scene_key, self.noise.identity

    @property
    def planes(self) -> int:
        """The number of images in a stack. For a user's own diversity, this is a guess from its parameters."""
        parameters = self.diversity.parameters
        lengths = [len(value) for value in parameters.values() if isinstance(value, list)]
        return int(parameters.get("planes", lengths[0] if lengths else _USUAL_PLANES))

    @property
    def scene_key(self) -> Hashable:
        """A value that is equal for conditions that differ at most in their noise."""
        return self.options, *(choice.identity for group, choice in self.choices.items() if group != "noise")


Spec = MethodSpec | ConditionSpec


@dataclass(frozen=True)
class StorageOptions:
    """The keys that say what is recorded of each run. A store saves them with its sweep, but they cannot be swept."""

    history_stride: Annotated[
        int,
        Key(
            "The number of iterations between stored phase errors. With 0, only the last one is stored.",
            name="history.stride",
            least=0,
        ),
    ] = 10
    spectral_gap: Annotated[
        bool, Key("Store the spectral gap σ₂, and the convergence rate and the best λ that it predicts.")
    ] = False
    bound: Annotated[bool, Key("Store the Cramér–Rao bound.")] = False
    bound_only: Annotated[bool, Key("Store only the Cramér–Rao bound, and solve nothing.")] = False


@dataclass(frozen=True)
class StoppingOptions:
    """The `stop` keys, which say when a study has enough trials. docs/methods/stopping.md gives the rules."""

    mcse: Annotated[
        float | None, Key("Stop a cell once its standard error is below this fraction of its mean.", above=0, most=1)
    ] = None
    settled: Annotated[
        bool, Key("Stop a condition once its verdict is settled, and drop clearly beaten methods before then.")
    ] = False
    margin: Annotated[
        float, Key("Methods that differ by less than this fraction count as equally good.", least=0, most=1)
    ] = 0.05
    metric: Annotated[
        str | None,
        Key(
            "The metric that the stopping rule tests. The default is report.metric.",
            choices=REPEATABLE,
            extensible=True,
        ),
    ] = None
    first_round: Annotated[int, Key("The number of trials that are run before any cell can stop.", least=3)] = 8

    @property
    def is_on(self) -> bool:
        return self.settled or self.mcse is not None


@dataclass(frozen=True)
class TuningOptions:
    """The `tune` keys, which control how `drapsweep tune` races candidates and searches intervals."""

    metric: Annotated[
        str,
        Key(
            "The metric on which the candidates are raced. With tune.metric=bound, nothing needs to be solved.",
            choices=REPEATABLE,
            extensible=True,
        ),
    ] = "phase_error"
    runs: Annotated[
        int | None,
        Key(
            "The most runs that a search of intervals may spend in each condition. "
            f"The default is {RUNS_PER_INTERVAL} for each interval.",
            least=1,
        ),
    ] = None
    first_round: Annotated[int, Key("The number of trials that are run before any candidate is dropped.", least=3)] = 8
    holdout: Annotated[int, Key("The number of fresh trials on which the winner is scored.", least=2)] = 32
    alpha: Annotated[float, Key("The significance level of the tests that drop a candidate.", above=0, most=0.5)] = 0.05
    diversity: Annotated[bool, Key("Race the diversity sets against each other too.")] = False


@dataclass(frozen=True)
class StudyOptions:
    """The keys of a study that do not change the result of any run."""

    trials: Annotated[
        int, Key("The number of stacks for each condition. With a stopping rule, this is the maximum.", least=1)
    ] = 16
    first_trial: Annotated[
        int,
        Key("The number of the first trial. Use it to split a study between machines.", least=0, most=_MAX_FIRST_TRIAL),
    ] = 0
    sample: Annotated[
        int | None, Key("The number of Sobol points to draw from the keys that are given as intervals.", least=2)
    ] = None
    zip: Annotated[
        tuple[str, ...] | None, Key("The swept keys that step together, along one dimension named `point`.")
    ] = None
    exclude: Annotated[
        tuple[Any, ...] | None, Key("A list of mappings from keys to values. Runs that match any of them are skipped.")
    ] = None
    fill: Annotated[bool, Key("Compute the variables that are missing from finished runs.")] = False
    fill_only: Annotated[
        bool, Key("Compute missing variables as `fill` does, but start no run that is pending or failed.")
    ] = False
    metrics: Annotated[
        tuple[str, ...], Key("The names of your own metrics. Each is defined by metric/NAME.yaml in --config-dir.")
    ] = ()
    recompute: Annotated[
        tuple[str, ...] | None, Key("The algorithms or metrics whose stored results are discarded and computed again.")
    ] = None
    report_metric: Annotated[
        str | None,
        Key(
            "The metric on which the printed table and the report compare methods.",
            name="report.metric",
            choices=METRICS,
            extensible=True,
        ),
    ] = None
    timeout: Annotated[
        float | None, Key("The number of seconds after which a run is marked as failed.", above=0, most=1e6)
    ] = None
    output: Annotated[str | None, Key("The study's folder. The default is outputs/<study>-<digest>.")] = None
    label: Annotated[str | None, Key("The title of the report.")] = None
    stop: Annotated[StoppingOptions, Key("The stopping rule of drapsweep run.")] = StoppingOptions()
    tune: Annotated[TuningOptions, Key("The options of drapsweep tune.")] = TuningOptions()
