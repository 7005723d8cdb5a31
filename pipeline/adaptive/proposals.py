"""Proposals of new candidates for a search, which Optuna's tree-structured Parzen estimator (TPE) makes.

A candidate is a *point* together with a *variant*. The point has a value for each key that is searched in an interval.
The variant is one combination of the competing values that were given as lists, such as `algorithm=raar,drap`.
"""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.values import Point

with warnings.catch_warnings():
    # In a notebook, importing Optuna warns about a progress bar that drapsweep never shows.
    warnings.filterwarnings("ignore", "IProgress not found")
    import optuna
    from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

_VARIANT = "(variant)"  # the variant's name among Optuna's parameters; no config key can have this name


@dataclass(frozen=True)
class Proposal:
    """A candidate that Optuna has proposed."""

    number: int  # the number of Optuna's trial, under which the score is reported back
    point: Point
    variant: int  # the index of the variant


@contextlib.contextmanager
def _silence_optuna() -> Iterator[None]:
    """Silence Optuna's log and its warnings about experimental features.

    The log level is restored afterwards, in case the caller uses Optuna too.
    """
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
            yield
    finally:
        optuna.logging.set_verbosity(verbosity)


def _distribution(span: Span) -> BaseDistribution:
    if span.whole:
        return IntDistribution(int(span.low), int(span.high), log=span.log)
    return FloatDistribution(span.low, span.high, log=span.log)


class Proposer:
    """A source of candidates for one condition, which learns from the scores of its earlier proposals.

    It is seeded and keeps nothing on disk. Given the same scores, it proposes the same candidates again. A key of
    `base_point` that is not among the `spans` has its value from that point in every proposal.
    """

    def __init__(self, spans: Mapping[str, Span], variant_count: int, seed: int, base_point: Point) -> None:
        self._base_point = base_point
        self._spans = spans
        self._distributions = {key: _distribution(span) for key, span in spans.items()}
        self._distributions[_VARIANT] = CategoricalDistribution(range(variant_count))
        with _silence_optuna():
            # constant_liar keeps apart the candidates that are proposed together, before any of them has a score.
            sampler = optuna.samplers.TPESampler(n_startup_trials=0, seed=seed, multivariate=True, constant_liar=True)
            self._study = optuna.create_study(sampler=sampler)

    def enqueue(self, point: Point, variant: int) -> None:
        """Queue a candidate, which `ask` will return before any that Optuna chooses itself."""
        self._study.enqueue_trial({key: point[key] for key in self._spans} | {_VARIANT: variant})

    def ask(self) -> Proposal:
        """Return the next candidate to try."""
        with _silence_optuna():
            trial = self._study.ask(self._distributions)
        point = {key: span.nearest_value(trial.params[key]) for key, span in self._spans.items()}
        return Proposal(trial.number, self._base_point | point, trial.params[_VARIANT])

    def tell(self, proposal: Proposal, score: float) -> None:
        """Report a proposal's score to Optuna. Lower is better, and only the order of the scores matters."""
        with _silence_optuna():
            self._study.tell(proposal.number, score)
