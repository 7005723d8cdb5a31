"""A method: an algorithm with everything else that decides how a stack is solved."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from drapsweep.solver.errors import InputError, check_choice, check_number
from drapsweep.solver.projections import CONSTRAINTS, DIVERGENCES
from drapsweep.solver.scheme import Scheme

BACKENDS = ("auto", "numpy")
STARTS = ("flat", "random", "near")
LIKELIHOODS = ("auto", "gaussian", "poisson")
MAX_ITERATIONS = 1_000_000
MAX_REFINED_TERMS = 225
MISFIT_LIMIT = 5.0  # a refinement whose misfit is above it has met a local minimum or a wrong model


@dataclass(frozen=True)
class Refinement:
    """The Fringe terms that maximum likelihood fits to the phase and to the log amplitude, and its noise model."""

    terms: int = 37
    amplitude_terms: int = 15
    likelihood: str = "auto"

    def __post_init__(self) -> None:
        check_number("refinement.terms", self.terms, least=4, most=MAX_REFINED_TERMS, whole=True)
        check_number("refinement.amplitude_terms", self.amplitude_terms, least=1, most=MAX_REFINED_TERMS, whole=True)
        check_choice("refinement.likelihood", self.likelihood, LIKELIHOODS)


@dataclass(frozen=True)
class Method:
    """`iterations` steps of the scheme, then `polish` steps of AP.

    The scheme stops early once a step changes the estimate by less than `tolerance`, relative to its norm.
    """

    scheme: Scheme
    parameters: Mapping[str, Any] = field(default_factory=dict)
    iterations: int = 100
    polish: int = 20
    constraint: str = "support"
    backend: str = "auto"
    tolerance: float = 0.0
    epsilon: float = 0.0
    divergence: str = "euclidean"

    def __post_init__(self) -> None:
        check_number("iterations", self.iterations, least=0, most=MAX_ITERATIONS, whole=True)
        check_number("polish", self.polish, least=0, most=MAX_ITERATIONS, whole=True)
        check_choice("constraint", self.constraint, CONSTRAINTS)
        check_choice("backend", self.backend, BACKENDS)
        check_number("tolerance", self.tolerance, least=0)
        check_number("epsilon", self.epsilon, least=0)
        check_choice("divergence", self.divergence, DIVERGENCES)
        if "relaxation" in self.parameters:
            relaxation, name = self.parameters["relaxation"], self.scheme.target.__name__
            check_number("relaxation", relaxation)
            if "relaxation" not in self.scheme.parameters:
                raise InputError(f"relaxation={relaxation:g} has no use: {name} takes none. Leave it out.")
            if relaxation not in self.scheme.relaxations:
                raise InputError(
                    f"relaxation={relaxation:g} does not suit {name}: give one in {self.scheme.relaxations}."
                )
