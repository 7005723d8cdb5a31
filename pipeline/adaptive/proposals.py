"""Optuna's tree-structured Parzen estimator, which proposes a condition's candidates from earlier scores."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.values import Point

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")  # in a notebook, of a progress bar that we never show
    import optuna
    from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

_VARIANT = "(variant)"  # no key has such a name


@dataclass(frozen=True)
class Proposal:
    number: int
    point: Point
    variant: int  # which combination of the raced axes that are lists


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """A caller's own use of Optuna keeps its log."""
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
    """It is seeded and keeps nothing on disk: told the same scores, it proposes the same candidates again."""

    def __init__(self, spans: Mapping[str, Span], variants: int, seed: int) -> None:
        self._spans = spans
        self._distributions = {key: _distribution(span) for key, span in spans.items()}
        self._distributions[_VARIANT] = CategoricalDistribution(range(variants))
        with _quietly():
            # A constant liar keeps the candidates of one generation apart.
            sampler = optuna.samplers.TPESampler(n_startup_trials=0, seed=seed, multivariate=True, constant_liar=True)
            self._study = optuna.create_study(sampler=sampler)

    def suggest(self, point: Point, variant: int) -> None:
        """It is proposed before any of Optuna's own."""
        self._study.enqueue_trial(point | {_VARIANT: variant})

    def ask(self) -> Proposal:
        with _quietly():
            trial = self._study.ask(self._distributions)
        point = {key: span.rounded(trial.params[key]) for key, span in self._spans.items()}
        return Proposal(trial.number, point, trial.params[_VARIANT])

    def tell(self, proposal: Proposal, score: float) -> None:
        """Lower is better, and only the order counts."""
        with _quietly():
            self._study.tell(proposal.number, score)
