"""The typed objects in which settings travel. The keys of a method and of a condition are declared by the solver."""

import dataclasses
import enum
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Self

from drapsweep.pipeline.study.values import Value, element_of, hashable
from drapsweep.pipeline.study.variables import METRICS, REPEATABLE, Better, Variable
from drapsweep.solver.keys import Key
from drapsweep.solver.options import Options
from drapsweep.solver.simulation.stack import StackOptions


class Reason(enum.IntEnum):
    """Why a cell has the trials that it has. A store holds these as digits, so the numbers must never change."""

    FIXED = 0  # no rule has had a say
    OPEN = 1
    CAP = 2
    PRECISE = 3
    BEST = 4
    BEATEN = 5
    TRADE_OFF = 6
    WITHIN_MARGIN = 7
    NO_RIVAL = 8
    EARLIER_RULE = 9  # than the one that the store remembers

    @property
    def text(self) -> str:
        """As tables have it."""
        if self is Reason.FIXED:
            return ""
        if self is Reason.TRADE_OFF:
            return "trade-off"
        return self.name.lower().replace("_", " ")


FROM_PYTHON = "<python>."  # begins the target of a function that was given as one
RUNS_A_KEY = 250  # of a search, unless tune.runs says otherwise
_LAST_FIRST_TRIAL = 10**12
_USUAL_PLANES = 5
_LACKING = object()


@dataclass(frozen=True)
class Choice:
    """One entry of a config group, such as `algorithm=drap`: a function or class, and the values of its parameters."""

    name: str
    target: str
    parameters: Mapping[str, Value]

    @property
    def is_ours(self) -> bool:
        return self.target.startswith("drapsweep.")

    @property
    def is_from_python(self) -> bool:
        """Whether it was given as a function, and so has no file."""
        return self.target.startswith(FROM_PYTHON)

    @property
    def function(self) -> str:
        """The target without its module, since a function may move between modules."""
        return self.target.rpartition(".")[2]

    def get(self, parameter: str, default: Value = None) -> Value:
        """A parameter's value; or, as for defocus.0, that of one element of a list."""
        name, index = element_of(parameter)
        value = self.parameters.get(name, default)
        if index is None:
            return value
        if isinstance(value, list) and index < len(value):
            return value[index]
        return default

    def has(self, parameter: str) -> bool:
        return self.get(parameter, _LACKING) is not _LACKING

    def with_values(self, values: Mapping[str, Value]) -> Self:
        """Those of the parameters and elements that it has get these values."""
        parameters = dict(self.parameters)
        for parameter in filter(self.has, values):
            name, index = element_of(parameter)
            if index is None:
                parameters[name] = values[parameter]
            else:
                parameters[name] = [*parameters[name][:index], values[parameter], *parameters[name][index + 1 :]]
        return dataclasses.replace(self, parameters=parameters)

    @cached_property
    def identity(self) -> Hashable:
        """Equal for choices that give equal results."""
        return self.name, hashable(dict(self.parameters))


@dataclass(frozen=True)
class Metric(Choice):
    """A user's own: a function of a finished run."""

    better: Better

    @property
    def variable(self) -> Variable:
        return Variable(self.name.replace("_", " "), better=self.better)


@dataclass(frozen=True)
class MethodSpec:
    """How a stack is solved. Every method sees the same stacks."""

    algorithm: Choice
    options: Options

    @property
    def choices(self) -> dict[str, Choice]:
        return {"algorithm": self.algorithm}

    @property
    def identity(self) -> Hashable:
        """A value that is equal for methods that give equal results."""
        return self.algorithm.identity, self.options

    @property
    def prefix_key(self) -> Hashable:
        """Equal for methods that begin alike."""
        return self.algorithm.identity, self.options.beginning


@dataclass(frozen=True)
class ConditionSpec:
    """What the stacks are."""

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
        """A value that is equal for conditions that give equal stacks."""
        return self.scene, self.noise.identity

    @property
    def planes(self) -> int:
        """The number of images in a stack. For a user's own diversity it is a guess from the parameters."""
        parameters = self.diversity.parameters
        lengths = [len(value) for value in parameters.values() if isinstance(value, list)]
        return int(parameters.get("planes", lengths[0] if lengths else _USUAL_PLANES))

    @property
    def scene(self) -> Hashable:
        """Equal for conditions that differ at most in their noise."""
        return self.options, *(choice.identity for group, choice in self.choices.items() if group != "noise")


Spec = MethodSpec | ConditionSpec


@dataclass(frozen=True)
class Stored:
    """What is recorded of each run. These keys belong to the experiment, but cannot be swept."""

    history_stride: Annotated[
        int, Key("iterations between stored phase errors; 0 keeps only the last", name="history.stride", least=0)
    ] = 10
    spectral_gap: Annotated[bool, Key("store σ₂, and the rate and best λ that it predicts")] = False
    bound: Annotated[bool, Key("store the Cramér–Rao bound")] = False
    bound_only: Annotated[bool, Key("store the bound alone, and solve nothing")] = False


@dataclass(frozen=True)
class Stopping:
    """When a study has enough trials. docs/methods/stopping.md gives the rules."""

    mcse: Annotated[
        float | None, Key("stop a cell once its standard error is under this share of its mean", above=0, most=1)
    ] = None
    settled: Annotated[bool, Key("stop a condition once its verdict is settled, and drop its clear losers")] = False
    margin: Annotated[float, Key("the share within which methods are as good as each other", least=0, most=1)] = 0.05
    metric: Annotated[
        str | None, Key("what it stops on; by default report.metric", choices=REPEATABLE, extensible=True)
    ] = None
    first_round: Annotated[int, Key("trials before anything stops", least=3)] = 8

    @property
    def is_on(self) -> bool:
        return self.settled or self.mcse is not None


@dataclass(frozen=True)
class Tuning:
    metric: Annotated[
        str, Key("what the candidates are raced on; bound needs no solves", choices=REPEATABLE, extensible=True)
    ] = "phase_error"
    runs: Annotated[
        int | None,
        Key(f"the most that a search of intervals spends in a condition; by default {RUNS_A_KEY} a key", least=1),
    ] = None
    first_round: Annotated[int, Key("trials before any candidate is dropped", least=3)] = 8
    holdout: Annotated[int, Key("fresh trials that score the winner", least=2)] = 32
    alpha: Annotated[float, Key("the level of the tests that drop a candidate", above=0, most=0.5)] = 0.05
    diversity: Annotated[bool, Key("race the diversity sets too")] = False


@dataclass(frozen=True)
class StudyOptions:
    """The keys that leave each run's result as it is."""

    trials: Annotated[int, Key("stacks for each condition; with stop, the most", least=1)] = 16
    first_trial: Annotated[
        int, Key("the first trial's number, to split a study between machines", least=0, most=_LAST_FIRST_TRIAL)
    ] = 0
    sample: Annotated[int | None, Key("Sobol points to draw from the keys that are intervals", least=2)] = None
    zip: Annotated[tuple[str, ...] | None, Key("axes that step together, along one dimension `point`")] = None
    exclude: Annotated[tuple[Any, ...] | None, Key("mappings of keys to values; runs that match are skipped")] = None
    fill: Annotated[bool, Key("compute the variables that finished runs lack")] = False
    fill_only: Annotated[bool, Key("as `fill`, but start no run that is pending or failed")] = False
    metrics: Annotated[tuple[str, ...], Key("your own, each from metric/NAME.yaml in --config-dir")] = ()
    recompute: Annotated[tuple[str, ...] | None, Key("algorithms or metrics whose stored results are replaced")] = None
    report_metric: Annotated[
        str | None,
        Key("what the table and the report compare on", name="report.metric", choices=METRICS, extensible=True),
    ] = None
    timeout: Annotated[float | None, Key("seconds after which a run is marked failed", above=0, most=1e6)] = None
    output: Annotated[str | None, Key("the study's folder; by default outputs/<study>-<digest>")] = None
    label: Annotated[str | None, Key("the report's title")] = None
    stop: Annotated[Stopping, Key("for drapsweep run")] = Stopping()
    tune: Annotated[Tuning, Key("for drapsweep tune")] = Tuning()
