"""The Zernike coefficients as estimates: the performance measures of Morris, White and Crowther (2019).

All are of the error, retrieved minus true, in radians RMS, for terms 2 to 37.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import RealArray
from drapsweep.solver.model.zernike import TERMS, fringe_terms

NOMINAL_COVERAGE = 1 - descriptive.ALPHA
_FIRST_TERM = 2
# An array of measures has a value for each term, and then one for all together.
_EACH = np.s_[..., :-1]
_POOLED = np.s_[..., -1]
_FEWEST_FOR_SPREAD = 3  # runs; the squared deviations of two are equal

Region = tuple[slice, ...]
Measure = Callable[[Region, RealArray, RealArray], list[RealArray]]


class Estimates:
    """Arrays are methods × conditions × terms, and have one more value for all terms together."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._runs = sample.runs
        self._runs.require("zernike", "true_zernike")

    def _chunks(self) -> Iterator[tuple[Region, RealArray, RealArray]]:
        """The cells' place in the store, the errors, and their stated standard errors."""
        names = ["zernike", "true_zernike", "status"]
        if "zernike_error" in self._runs.dataset:
            names.append("zernike_error")
        for region, (retrieved, true, status, *stated) in self._runs.chunks(*names):
            errors = np.where(status[..., None] == Status.DONE, retrieved - true, np.nan)[..., 1:]
            model = stated[0][..., 1:] if stated else np.nan
            yield region[:-1], errors, np.where(np.isnan(errors), np.nan, model)

    def _moments(self, measure: Measure, quantities: int) -> RealArray:
        """For each quantity that is measured of a run: the count, the mean and the variance over the trials.

        Terms are pooled within each run first, since they are not independent.
        """
        sums = np.zeros((quantities, 3, *self._runs.stored_shape[:-1], TERMS))
        for cells, errors, model in self._chunks():
            for total, values in zip(sums, measure(cells, errors, model), strict=True):
                values = np.concatenate([values, values.mean(axis=-1, keepdims=True)], axis=-1)
                known = ~np.isnan(values)
                values[~known] = 0
                total[:, *cells] += [known.sum(axis=-2), values.sum(axis=-2), (values**2).sum(axis=-2)]
        n, first, second = np.swapaxes(sums, 0, 1)
        mean = descriptive.ratio(first, n)
        return np.stack([n, mean, np.maximum(descriptive.ratio(second, n) - mean**2, 0)], axis=1)

    @cached_property
    def _measures(self) -> dict[str, RealArray]:
        ((n, bias, _),) = self._moments(lambda cells, errors, model: [errors], 1)
        reach = special.ndtri(1 - descriptive.ALPHA / 2)

        def about_the_bias(cells: Region, errors: RealArray, model: RealArray) -> list[RealArray]:
            deviations = errors - bias[cells][_EACH][..., None, :]
            return [deviations**2, model**2, np.where(np.isnan(model), np.nan, np.abs(errors) <= reach * model)]

        (_, square, square_variance), stated, covered = self._moments(about_the_bias, 3)
        stated_n, stated_square, stated_variance = stated
        _, coverage, coverage_variance = covered
        empirical = np.sqrt(descriptive.ratio(n * square, n - 1))
        square_mcse = np.where(n >= _FEWEST_FOR_SPREAD, np.sqrt(descriptive.ratio(square_variance, n - 1)), np.nan)
        model = np.sqrt(stated_square)
        several = np.where(stated_n > 1, stated_n, 0)
        measures = {
            "n": n.astype(int),
            "bias": bias,
            "bias_mcse": descriptive.ratio(empirical, np.sqrt(n)),
            "empirical_se": empirical,
            "empirical_se_mcse": empirical * descriptive.ratio(square_mcse, 2 * square),
            "model_se": model,
            "model_se_mcse": descriptive.ratio(np.sqrt(descriptive.ratio(stated_variance, several)), 2 * model),
            "coverage": coverage,
            "coverage_mcse": np.sqrt(descriptive.ratio(coverage_variance, several)),
        }
        return {name: self._runs.arranged(values) for name, values in measures.items()}

    def of_each_term(self, name: str) -> RealArray:
        return self._measures[name][_EACH]

    def by_term(self) -> pd.DataFrame:
        """A row for each method, condition and term."""
        cells = self._sample.frame({}).drop(columns="metric")
        rows = self._sample.rows
        orders, frequencies = np.array(fringe_terms(TERMS)[1:]).T
        terms = {"term": np.arange(_FIRST_TERM, TERMS + 1), "term_n": orders, "term_m": frequencies}
        columns = {name: np.tile(values, len(cells)) for name, values in terms.items()}
        columns |= {name: self.of_each_term(name)[rows].ravel() for name in self._measures}
        return cells.loc[cells.index.repeat(TERMS - 1)].reset_index(drop=True).assign(**columns)

    def _p_biased(self) -> RealArray:
        """For each term, by Student's t with Holm's correction for the terms. Rounding is no bias."""
        n = self.of_each_term("n")
        size = np.abs(self.of_each_term("bias"))
        t = descriptive.ratio(np.where(size > self._runs.rounding, size, 0), self.of_each_term("bias_mcse"))
        return descriptive.holm(2 * special.stdtr(np.maximum(n - 1, 1), -t), np.array(TERMS - 1))

    def pooled(self) -> pd.DataFrame:
        """A row for each method and condition: the largest bias, the RMS standard errors, and the mean coverage."""
        columns = {name: values[_POOLED] for name, values in self._measures.items()}
        largest = np.nan_to_num(np.abs(self.of_each_term("bias"))).argmax(axis=-1, keepdims=True)
        for name in ("bias", "bias_mcse"):
            columns[name] = np.take_along_axis(self.of_each_term(name), largest, axis=-1)[..., 0]
        columns["bias_term"] = largest[..., 0] + _FIRST_TERM
        p = self._p_biased()
        columns["bias_p"] = np.fmin.reduce(p, axis=-1)
        columns["biased_terms"] = np.count_nonzero(p < descriptive.ALPHA, axis=-1)
        return self._sample.frame(columns).drop(columns="metric")
