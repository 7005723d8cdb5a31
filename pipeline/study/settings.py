"""The dataclasses that hold a study's settings.

A method (`MethodSpec`) says how a stack of images is solved, and a condition (`ConditionSpec`) says how the stacks are
simulated. Each is made of choices (`Choice`) and of options that the solver package declares. The options that apply to
a study as a whole are declared here.
"""

import enum
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any

from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.units import PHASE_UNITS
from drapsweep.pipeline.study.variables import METRICS, REPEATABLE, Better, Variable
from drapsweep.solver.keys import Key
from drapsweep.solver.model.zernike import fringe_term
from drapsweep.solver.options import ITERATION_COST, Options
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


RUNS_PER_INTERVAL = 250  # the default of `tune.runs`, for each interval that is searched
COST_TO_THRESHOLD = "cost_to_threshold"  # the value of `tune.metric` that is derived from histories, and not stored
SEARCH_COMMANDS = ("tune", "find")  # the commands that take intervals, and choose their runs from the results
_MAX_FIRST_TRIAL = 10**12
_USUAL_PLANES = 5  # the number of planes that is assumed if a diversity's parameters do not tell


@dataclass(frozen=True)
class UserMetric(Choice):
    """A metric that the user has written: a function that computes one number from a finished run."""

    better: Better  # whether lower or higher values are better

    @property
    def variable(self) -> Variable:
        return Variable(self.name.replace("_", " "), better=self.better)

    def to_plain(self) -> list[Any]:
        return [self.name, self.target, self.parameters, self.better]


@dataclass(frozen=True)
class MethodSpec:
    """A method, which says how a stack is solved. Every method is run on the same stacks."""

    algorithm: Choice
    preprocess: Choice
    start: Choice
    options: Options
    # The choices that keys such as `constraint` name, by group, apart from plain ones: see `keys.KEYED_GROUPS`.
    keyed_choices: Mapping[str, Choice] = field(default_factory=dict)

    @property
    def choices(self) -> dict[str, Choice]:
        return {"algorithm": self.algorithm, "preprocess": self.preprocess, "start": self.start, **self.keyed_choices}

    @property
    def identity(self) -> Hashable:
        """A hashable value. Methods with the same identity give the same results, and count as one."""
        keyed = (choice.identity for choice in self.keyed_choices.values())
        return self.algorithm.identity, self.preprocess.identity, self.start.identity, self.options, *keyed

    @property
    def prefix_key(self) -> Hashable:
        """A value that is equal for methods that begin with the same steps, and so can share them."""
        first = self.algorithm.resolved_stages[0]
        own = tuple(sorted((key, value) for key, value in first.options.items() if key != "iterations"))
        constraint = self.keyed_choices.get("constraint")
        parts = self.preprocess.identity, self.start.identity, first.choice.identity, constraint and constraint.identity
        return *parts, own, self.options.prefix_key

    @property
    def polish(self) -> int:
        """The most steps that the polish can have, which is 0 after a maximum-likelihood fit.

        A whole solver also gets no polish. That is not known here, because it takes importing the algorithm's code.
        """
        return 0 if self.algorithm.ends_with_fit else self.options.polish

    @cached_property
    def stage_steps(self) -> list[int]:
        """The nominal number of steps of each stage in one restart. It assumes 2 transforms for each step."""
        options = self.options
        *early, last = self.algorithm.resolved_stages
        steps = [stage.options.get("iterations", options.switch) for stage in early]
        if options.budget is None:
            return [*steps, last.options.get("iterations", options.iterations - sum(steps))]
        rest = options.budget // options.restarts // ITERATION_COST - self.polish - sum(steps)
        return [*steps, min(rest, last.options.get("iterations", rest))]

    @property
    def history_length(self) -> int:
        """The length of a run's history: one entry for the start, and one for each step, including the polish."""
        if self.options.budget is None:
            return 1 + sum(self.stage_steps) + self.polish
        return 1 + self.options.budget // ITERATION_COST


@dataclass(frozen=True)
class ConditionSpec:
    """A condition, which says how the stacks of images are simulated."""

    optics: Choice
    pupil: Choice
    diversity: Choice
    wavefront: Choice
    amplitude: Choice
    noise: Choice
    options: StackOptions
    # The values of the keys that have `Sweep.units`, in those units. The other fields hold them converted.
    stated: dict[str, Any] = field(default_factory=dict)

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
    def may_be_ambiguous(self) -> bool:
        """Whether a stack may have a twin image or a shift that its images cannot resolve. Workers then test each one.

        Two planes of a built-in diversity rule both out, unless they differ by an odd Zernike term.
        """
        if not self.diversity.is_built_in or self.planes == 1:
            return True
        term = self.diversity.get("term")
        return bool(term and fringe_term(term)[1] % 2)

    @property
    def aperture_key(self) -> Hashable:
        """A value that is equal for conditions that have the same stated aperture, and the same true one."""
        error = self.options.model_error
        return self.optics.identity, self.pupil.identity, self.options.pupil_edge, error.na_scale, error.pupil_rotation

    @property
    def scene_key(self) -> Hashable:
        """A value that is equal for conditions that differ at most in their noise."""
        return self.options, *(choice.identity for group, choice in self.choices.items() if group != "noise")


Spec = MethodSpec | ConditionSpec


def code_parts(choices: Mapping[str, Choice]) -> list[tuple[str, Choice]]:
    """Return the choices with their groups, with the stages of an algorithm in place of that algorithm."""
    return [(group, part) for group, choice in choices.items() for part in choice.parts]


@dataclass(frozen=True)
class StorageOptions:
    """The keys that say what is recorded of each run. A store saves them with its sweep, but they cannot be swept."""

    history_stride: Annotated[
        int,
        Key(
            "The number of iterations between stored phase errors, and between stored wavefront errors unless there is "
            "a budget. With 0, only the final values are stored.",
            name="history.stride",
            least=0,
        ),
    ] = 10
    spectral_gap: Annotated[
        bool, Key("Store the spectral gap σ₂, and the convergence rate and the best λ that it predicts.")
    ] = False
    bound: Annotated[bool, Key("Store the Cramér–Rao bound.")] = False
    bound_only: Annotated[bool, Key("Store only the Cramér–Rao bound, and solve nothing.")] = False
    keep_fields: Annotated[
        bool, Key("Store each run's estimated phase and amplitude, and the true phase, over the pupil's bounding box.")
    ] = False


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
            "The metric on which the candidates are raced. With tune.metric=bound, nothing needs to be solved. "
            f"{COST_TO_THRESHOLD} is the number of transforms until report.metric is first under threshold.",
            choices=(*REPEATABLE, COST_TO_THRESHOLD),
            extensible=True,
        ),
    ] = "phase_error"
    runs: Annotated[
        int | None,
        Key(
            "The most runs that a search of intervals may spend in each condition. "
            f"The default is {RUNS_PER_INTERVAL} for each interval. With tune.separately, it is the most for each "
            "algorithm, and limits listed candidates too.",
            least=1,
        ),
    ] = None
    first_round: Annotated[int, Key("The number of trials that are run before any candidate is dropped.", least=3)] = 8
    holdout: Annotated[int, Key("The number of fresh trials on which the winner is scored.", least=2)] = 32
    alpha: Annotated[float, Key("The significance level of the tests that drop a candidate.", above=0, most=0.5)] = 0.05
    diversity: Annotated[bool, Key("Race the diversity sets against each other too.")] = False
    separately: Annotated[
        bool, Key("Tune each algorithm with the same number of runs, then compare the winners on fresh stacks.")
    ] = False

    def is_on_cost(self, user_metrics: Collection[str]) -> bool:
        """Return whether the metric is the cost to reach the threshold, and not a user's metric of the same name."""
        return self.metric == COST_TO_THRESHOLD and self.metric not in user_metrics


@dataclass(frozen=True)
class FindOptions:
    """The `find` keys, which control the search of `drapsweep find`."""

    runs: Annotated[
        int | None,
        Key(
            "The most runs for each limit. Four times as many halve the width of its interval. The default is 800 for "
            "success=0.95, 4,000 for 0.99, and 400 from 0.1 to 0.9.",
            least=100,
        ),
    ] = None

    def runs_for(self, success: float) -> int:
        """Return the most runs for each limit. By default, 40 of them have the rarer of the two outcomes."""
        return self.runs or max(400, round(40 / min(success, 1 - success)))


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
    one_at_a_time: Annotated[
        tuple[str, ...] | None,
        Key(
            "The swept keys that leave their first value one at a time, and then all take their last value together. "
            "The report then has an error budget."
        ),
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
        tuple[str, ...] | None,
        Key(
            "The algorithms, the metrics, or any other parts of a method that are yours, whose stored results are "
            "discarded and computed again."
        ),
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
    report_unit: Annotated[
        str | None,
        Key(
            "The unit of phases in tables and figures. The default is that of the threshold, or else rad.",
            name="report.unit",
            choices=PHASE_UNITS,
        ),
    ] = None
    threshold: Annotated[
        float | None,
        Key(
            "A run reaches the threshold when report.metric is under this value, or over it if higher is better. "
            "With a unit, as in 10nm or 0.02waves, it makes wavefront_error the default metric. "
            f"find and tune.metric={COST_TO_THRESHOLD} need it, and the report takes it as its default."
        ),
    ] = None
    # Only `find` checks this value, because an older config may have a variable of the same name.
    success: Annotated[float, Key("For drapsweep find, the share of the runs that must reach the threshold.")] = 0.95
    timeout: Annotated[
        float | None, Key("The number of seconds after which a run is marked as failed.", above=0, most=1e6)
    ] = None
    output: Annotated[str | None, Key("The study's folder. The default is outputs/<study>-<digest>.")] = None
    label: Annotated[str | None, Key("The title of the report.")] = None
    stop: Annotated[StoppingOptions, Key("The stopping rule of drapsweep run.")] = StoppingOptions()
    tune: Annotated[TuningOptions, Key("The options of drapsweep tune.")] = TuningOptions()
    find: Annotated[FindOptions, Key("The options of drapsweep find.")] = FindOptions()
