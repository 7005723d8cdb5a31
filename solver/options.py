"""The config keys that decide how a stack is solved, apart from the algorithm and its own parameters.

Costs are counted in transforms. A transform is one application of the propagator M, or of its adjoint M*, to the whole
stack. The polish is the steps of alternating projection (AP) that follow the algorithm's steps.
"""

import dataclasses
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from drapsweep.solver.keys import AnyValue, Key, check_keys

MAX_ITERATIONS = 1_000_000
ITERATION_COST = 2  # transforms in one iteration: one M* and one M
MAX_BUDGET = ITERATION_COST * MAX_ITERATIONS
MAX_RESTARTS = 10_000
REFINED_TERMS = 37  # the default of `refinement.terms` for refine=true
MAX_REFINED_TERMS = 225
# The misfit measures the structure left in a refinement's residuals, and is about N(0, 1) for noise alone. A misfit
# above this limit means a local minimum or a wrong model.
MISFIT_LIMIT = 5.0
# The keys that only decide where the algorithm's steps end and what follows them. See `Options.prefix_key`.
_END_OF_RUN_KEYS = ("iterations", "switch", "budget", "polish", "refine", "refinement")


@dataclass(frozen=True)
class Refinement:
    """The settings of the maximum-likelihood refinement.

    They say how many Fringe terms are fitted to the phase and to the log amplitude, and which noise model is assumed.
    """

    terms: Annotated[
        int | Literal["auto"] | None,
        Key(
            "The number of Fringe terms that the refinement fits to the phase. With auto, the data decide how much "
            "detail is fitted, up to one value for each pixel. The default is 37 for refine=true, and auto for a "
            "likelihood stage.",
            least=4,
            most=MAX_REFINED_TERMS,
        ),
    ] = REFINED_TERMS
    amplitude_terms: Annotated[
        int,
        Key(
            "The number of Fringe terms that the refinement fits to the log amplitude.", least=1, most=MAX_REFINED_TERMS
        ),
    ] = 15
    likelihood: Annotated[
        str | Callable[..., Any],
        Key(
            "The noise model of the refinement. With auto, it is the noise's own likelihood if the noise has one. "
            "Otherwise it is Poisson with read noise if the noise grows with the signal, and else Gaussian. "
            "student_t resists outliers.",
            choices=("auto", "gaussian", "poisson", "student_t"),
        ),
    ] = "auto"
    basis: Annotated[
        str | Callable[..., Any],
        Key(
            "The modes that the refinement fits to the phase: Zernike terms, terms that are orthonormal over the lit "
            "pupil, or the piston, tip and tilt of each segment.",
            choices=("zernike", "pupil", "segments"),
        ),
    ] = "zernike"
    instrument: Annotated[
        bool,
        Key(
            "Fit the instrument too, as drapsweep retrieve does: its NA, the scale of its defocus, each plane's shift "
            "and any blur. The default of refinement.terms is then auto."
        ),
    ] = False

    def __post_init__(self) -> None:
        check_keys(self, "refinement.")

    def with_default_terms(self, *, is_stage: bool) -> "Refinement":
        """Return the settings with `terms=None` replaced by its default.

        That is auto for a stage or if the instrument is fitted, and otherwise 37.
        """
        if self.terms is not None:
            return self
        return dataclasses.replace(self, terms="auto" if is_stage or self.instrument else REFINED_TERMS)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The settings of a solve, apart from its preprocessor, its start, its algorithm and their own parameters.

    A solve takes `iterations` steps of the algorithm's stages and then `polish` steps of AP. If `refine` is set, a
    maximum-likelihood fit follows.

    The order of the fields sets the order of a store's dimensions.
    """

    iterations: Annotated[
        int,
        Key(
            "The number of steps that the algorithm takes, in all its stages together.",
            least=0,
            most=MAX_ITERATIONS,
            unused_while=("budget", AnyValue()),
        ),
    ] = 100
    switch: Annotated[
        int,
        Key(
            "The number of steps of each stage but the last, in an algorithm such as hio+lbfgs. The last stage gets "
            "the rest of the iterations or of the budget.",
            least=1,
            most=MAX_ITERATIONS,
        ),
    ] = 20
    restarts: Annotated[
        int,
        Key(
            "The number of starts that the method runs from. They share one budget, and the result with the least "
            "residual is kept.",
            least=1,
            most=MAX_RESTARTS,
        ),
    ] = 1
    budget: Annotated[
        int | None,
        Key(
            "The number of transforms that a run may spend, in its start, stages, restarts and polish together. A "
            "budget replaces iterations.",
            least=0,
            most=MAX_BUDGET,
        ),
    ] = None
    polish: Annotated[
        int,
        Key(
            "The number of steps of alternating projection that follow the algorithm's steps.",
            least=0,
            most=MAX_ITERATIONS,
        ),
    ] = 20
    constraint: Annotated[
        str | Callable[..., Any],
        Key("The set χ that the pupil field must lie in.", choices=("none", "support", "amplitude", "lifted")),
    ] = "support"
    start_distance: Annotated[
        float,
        Key(
            "The distance of the start from the truth with start=near, as a fraction of the truth's norm.",
            least=0,
            unused_while=("start", AnyValue(but="near")),
        ),
    ] = 0.01
    tolerance: Annotated[
        float,
        Key(
            "The algorithm stops once a step changes the estimate by less than this fraction of the estimate's norm. "
            "With 0 it never stops early.",
            least=0,
        ),
    ] = 0.0
    epsilon: Annotated[
        float,
        Key(
            "How far the modulus may stay from the measured one, relative to the data. This is the radius of the set "
            "B_ε.",
            least=0,
        ),
    ] = 0.0
    divergence: Annotated[
        str,
        Key(
            "The way that the distance epsilon is measured: Euclidean or Kullback–Leibler.",
            choices=("euclidean", "kl"),
            unused_while=("epsilon", (0,)),
        ),
    ] = "euclidean"
    refine: Annotated[bool, Key("Refine the estimate by maximum likelihood after the projections.")] = False
    refinement: Annotated[
        Refinement, Key("The settings of the maximum-likelihood refinement.", unused_while=("refine", (False,)))
    ] = Refinement()
    backend: Annotated[
        str,
        Key(
            "The numerical back end: auto computes in float32, and numpy is the float64 reference implementation.",
            choices=("auto", "numpy"),
        ),
    ] = "auto"

    def __post_init__(self) -> None:
        check_keys(self)

    @property
    def is_reference(self) -> bool:
        """Whether the solve uses the reference back end, which is plain float64 NumPy."""
        return self.backend == "numpy"

    @property
    def polish_cost(self) -> int:
        return ITERATION_COST * self.polish

    @property
    def prefix_key(self) -> Hashable:
        """A key that is equal for options whose runs can share their first steps.

        Such options differ only in where the algorithm's steps end, and in the polish and the refinement that follow.
        """
        return self.budget is None, *(value for name, value in vars(self).items() if name not in _END_OF_RUN_KEYS)

    @property
    def transforms_before_polish(self) -> int:
        """The number of transforms that a run has before its polish. Without a budget, each iteration counts as 2."""
        if self.budget is None:
            return ITERATION_COST * self.iterations
        return self.budget - self.polish_cost
