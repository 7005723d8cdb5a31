"""The best values of each algorithm's swept parameters, and a fair comparison of algorithms at their best values.

A *method* is an algorithm with its parameters, and a *condition* is the optics and the noise. The *leader* of a
comparison is the method to choose if one must be chosen, even if it is not shown to be the best.
"""

from collections.abc import Collection
from functools import cached_property

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.arrangement import group_labels
from drapsweep.pipeline.analysis.display_names import value_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.messages import format_list
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.stats.comparison import BEST, TIED, TRADE_OFF, Comparison
from drapsweep.pipeline.study.keys import dimension_name
from drapsweep.solver.arrays import Array, Mask, RealArray
from drapsweep.solver.errors import InputError


class ParameterOptima:
    """The comparisons that find the best values of some `parameters`, using only the given `trials`.

    Methods that differ only in those parameters form a *group*, such as DRAP at every relaxation. Each group is
    compared within itself, on the sample's `outcomes`: its losses, with +∞ for a failed run.
    """

    def __init__(self, sample: Sample, parameters: Collection[str], trials: slice = slice(None)) -> None:
        self._sample = sample
        self._parameters = parameters
        self._groups = group_labels(sample.methods, sample.runs.with_zipped_axes(parameters))
        outcomes = sample.outcomes[..., trials]
        design = sample.runs.design
        self._comparisons = [Comparison(outcomes[members], design, sample.incomplete) for _, members in self._groups]

    def leader_sample(self) -> Sample:
        """Return a sample with one method for each group: the group's leader in each condition."""
        rows = [
            members[comparison.leaders]
            for (_, members), comparison in zip(self._groups, self._comparisons, strict=True)
        ]
        return self._sample.select([label for label, _ in self._groups], np.array(rows))

    @cached_property
    def unbeaten(self) -> Mask:
        """A mask of the methods that may be the best of their group, as methods × conditions."""
        mask = np.zeros(self._sample.method_index.shape, bool)
        for (_, members), comparison in zip(self._groups, self._comparisons, strict=True):
            mask[members] = comparison.may_be_best & ~comparison.incomplete
        return mask

    def _list_failed_values(self, parameter_values: RealArray, low: RealArray, high: RealArray) -> Array:
        """Return the values of one parameter at which every run failed, as text for each group in each condition.

        `parameter_values` has a value for each method. Only values between `low` and `high`, which are groups ×
        conditions, are listed.
        """
        texts = np.full(low.shape, "", object)
        for group, ((_, members), comparison) in enumerate(zip(self._groups, self._comparisons, strict=True)):
            group_values = parameter_values[members]
            inside = (
                comparison.always_failed & (low[group] < group_values[:, None]) & (group_values[:, None] < high[group])
            )
            for condition in np.flatnonzero(inside.any(axis=0)):
                # If other parameters are swept too, several methods share a value. List the value only if none of those
                # methods has a result.
                finished = group_values[self._sample.done[members, condition].any(axis=1)]
                texts[group, condition] = format_list(
                    list(map(value_name, np.setdiff1d(group_values[inside[:, condition]], finished)))
                )
        return texts

    def table(self, key: str) -> pd.DataFrame:
        """Return a row for each group's leader in each condition, leaving out the groups without the parameter `key`.

        `n` counts the leader's runs that did not fail, and `mcse` is the Monte Carlo standard error of their `mean`.
        `tied_low` and `tied_high` span the values of `key` that may be the best. The column `failed_at`, if it is
        there, lists the values within that span at which every run failed.

        The `verdict` is on `key` alone. It is "best" if only one value may be the best, and otherwise "trade-off" or
        "tied". It is "" if the runs allow no verdict, or if the group has only one value of `key`.
        """
        parameter_values = np.array([label.get(key, np.nan) for label in self._sample.methods], float)
        candidates = np.where(self.unbeaten, parameter_values[:, None], np.nan)
        low = np.array([np.fmin.reduce(candidates[members]) for _, members in self._groups])
        high = np.array([np.fmax.reduce(candidates[members]) for _, members in self._groups])
        has_verdict = np.array([(comparison.verdicts != "").any(axis=0) for comparison in self._comparisons])
        has_trade_off = np.array([(comparison.verdicts == TRADE_OFF).any(axis=0) for comparison in self._comparisons])
        varied = np.array([[len(set(parameter_values[members])) > 1] for _, members in self._groups])
        leaders = self.leader_sample()
        failed_at = self._list_failed_values(parameter_values, low, high)
        n = descriptive.count(leaders.values)
        table = leaders.to_frame(
            {
                "n": n,
                "failed": leaders.failed.sum(axis=2),
                "mean": descriptive.mean(leaders.values),
                "mcse": descriptive.standard_error(leaders.values),
                "tied_low": np.where(n > 0, low, np.nan),
                "tied_high": np.where(n > 0, high, np.nan),
                "median": descriptive.median(leaders.values),
                "verdict": np.select(
                    [~(has_verdict & varied), low == high, has_trade_off], ["", BEST, TRADE_OFF], TIED
                ),
                **({"failed_at": failed_at} if (failed_at != "").any() else {}),
            }
        )
        table = table.dropna(subset=dimension_name(key)).reset_index(drop=True)
        for column in map(dimension_name, self._parameters):
            table[column] = table[column].where(table["n"] > 0)  # where every run failed, no value is the best
        return table


def can_hold_out(sample: Sample) -> bool:
    """Return whether the sample has results on both an even and an odd trial, as `held_out_sample` needs."""
    return bool(sample.done[..., ::2].any() and sample.done[..., 1::2].any())


def held_out_sample(sample: Sample, parameters: Collection[str]) -> Sample:
    """Return a sample of the odd trials, at the parameter values that lead on the even trials.

    The best of many values would look too good on the trials that chose it.
    """
    if not can_hold_out(sample):
        raise InputError(
            "The best parameter values are chosen on the even trials and scored on the odd trials. That needs a "
            "finished run on at least one even trial and on at least one odd trial."
        )
    odd = np.arange(sample.values.shape[2]) % 2 == 1
    return ParameterOptima(sample, parameters, slice(None, None, 2)).leader_sample().keep_runs(odd)
