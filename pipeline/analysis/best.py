"""The best values of each algorithm's parameters, and a fair comparison of algorithms that each have their best."""

from collections.abc import Collection
from functools import cached_property

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.arrangement import grouped
from drapsweep.pipeline.analysis.names import value_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.stats.comparison import BEST, TIED, TRADE_OFF, Comparison
from drapsweep.pipeline.study.keys import dimension
from drapsweep.solver.arrays import Array, Mask, RealArray
from drapsweep.solver.errors import InputError


class Optima:
    """A comparison, on some of the trials, for each group of methods that differ only in the `parameters`."""

    def __init__(self, sample: Sample, parameters: Collection[str], trials: slice = slice(None)) -> None:
        self._sample = sample
        self._parameters = parameters
        self._groups = grouped(sample.methods, sample.runs.moving_with(parameters))
        outcomes = sample.outcomes[..., trials]
        design = sample.runs.design
        self._contests = [Comparison(outcomes[members], design, sample.incomplete) for _, members in self._groups]

    def chosen(self, scoring: Mask | None = None) -> Sample:
        """The leader of each group in each condition, on the `scoring` trials or on all."""
        rows = [
            members[comparison.leaders] for (_, members), comparison in zip(self._groups, self._contests, strict=True)
        ]
        return self._sample.choose([label for label, _ in self._groups], np.array(rows), scoring)

    @cached_property
    def unbeaten(self) -> Mask:
        """Methods × conditions: those that may be the best of their group."""
        found = np.zeros(self._sample.source.shape, bool)
        for (_, members), comparison in zip(self._groups, self._contests, strict=True):
            found[members] = comparison.may_be_best & ~comparison.incomplete
        return found

    def _failed_within(self, values: RealArray, low: RealArray, high: RealArray) -> Array:
        """Return the values inside each group's range at which every run failed, as groups × conditions of text."""
        found = np.full(low.shape, "", object)
        for group, ((_, members), comparison) in enumerate(zip(self._groups, self._contests, strict=True)):
            own = values[members]
            inside = comparison.always_failed & (low[group] < own[:, None]) & (own[:, None] < high[group])
            for condition in np.flatnonzero(inside.any(axis=0)):
                finished = own[self._sample.done[members, condition].any(axis=1)]
                found[group, condition] = listed(
                    list(map(value_name, np.setdiff1d(own[inside[:, condition]], finished)))
                )
        return found

    def table(self, key: str) -> pd.DataFrame:
        """For the methods that have `key`, the leading values of the parameters, of which it is one.

        `tied_low` and `tied_high` span the values of `key` that may be the best, and the `verdict` is on that key.
        """
        values = np.array([label.get(key, np.nan) for label in self._sample.methods], float)
        candidates = np.where(self.unbeaten, values[:, None], np.nan)
        low = np.array([np.fmin.reduce(candidates[members]) for _, members in self._groups])
        high = np.array([np.fmax.reduce(candidates[members]) for _, members in self._groups])
        judged = np.array([(comparison.verdicts != "").any(axis=0) for comparison in self._contests])
        traded = np.array([(comparison.verdicts == TRADE_OFF).any(axis=0) for comparison in self._contests])
        varied = np.array([[len(set(values[members])) > 1] for _, members in self._groups])
        chosen = self.chosen()
        failed_at = self._failed_within(values, low, high)
        n = descriptive.count(chosen.values)
        table = chosen.frame(
            {
                "n": n,
                "failed": chosen.failed.sum(axis=2),
                "mean": descriptive.mean(chosen.values),
                "mcse": descriptive.standard_error(chosen.values),
                "tied_low": np.where(n > 0, low, np.nan),
                "tied_high": np.where(n > 0, high, np.nan),
                "median": descriptive.median(chosen.values),
                "verdict": np.select([~(judged & varied), low == high, traded], ["", BEST, TRADE_OFF], TIED),
                **({"failed_at": failed_at} if (failed_at != "").any() else {}),
            }
        )
        table = table.dropna(subset=dimension(key)).reset_index(drop=True)
        for column in map(dimension, self._parameters):
            table[column] = table[column].where(table["n"] > 0)  # where every run failed, none is best
        return table


def can_hold_out(sample: Sample) -> bool:
    return bool(sample.done[..., ::2].any() and sample.done[..., 1::2].any())


def held_out(sample: Sample, parameters: Collection[str]) -> Sample:
    """The odd trials, at the values that led on the even ones. The best of many looks too good otherwise."""
    if not can_hold_out(sample):
        raise InputError(
            "Choosing and scoring on different trials needs runs that finished on an even and on an odd one."
        )
    odd = np.arange(sample.values.shape[2]) % 2 == 1
    return Optima(sample, parameters, slice(None, None, 2)).chosen(odd)
