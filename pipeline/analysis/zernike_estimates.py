"""The quality of the retrieved Zernike coefficients, by the measures of Morris, White and Crowther (2019).

Every measure is of the error e = retrieved − true, as an RMS in the unit of the runs, for the Fringe terms 2 to 37:

- `bias` is the mean of e over the trials.
- `empirical_se` is the standard deviation of e.
- `model_se` is the RMS of the standard error that the refinement (a maximum-likelihood fit) states for the coefficient.
- `coverage` is the share of runs in which |e| is at most 1.96 stated standard errors.

Each measure has a Monte Carlo standard error, whose name ends in `_mcse`.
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
_FIRST_TERM = 2  # term 1 is piston, and is left out
# The last axis of an array of measures has a value for each term, and then one value for all terms pooled.
_EACH_TERM = np.s_[..., :-1]
_POOLED = np.s_[..., -1]
_MIN_RUNS_FOR_SPREAD = 3  # with only two runs, the squared deviations are equal and show no spread

Region = tuple[slice, ...]  # a block of the dataset, as a slice along each dimension
# A function of a region, its errors and their stated standard errors, which returns the quantities to average.
Measure = Callable[[Region, RealArray, RealArray], list[RealArray]]


class ZernikeEstimates:
    """The bias, standard errors and coverage of the Zernike coefficients, for each method under each condition."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._runs = sample.runs
        self._runs.require("zernike", "true_zernike")

    def _read_chunks(self) -> Iterator[tuple[Region, RealArray, RealArray]]:
        """Yield each chunk of the store as its region of cells, its errors, and their stated standard errors.

        Both arrays end in the dimensions trials × terms, and are NaN where there is no value.
        """
        names = ["zernike", "true_zernike", "status"]
        if "zernike_error" in self._runs.dataset:  # the standard error that the fit states, here called `model_se`
            names.append("zernike_error")
        for region, (retrieved, true, status, *stated) in self._runs.read_chunks(*names):
            errors = np.where(status[..., None] == Status.DONE, retrieved - true, np.nan)[..., 1:]
            model_se = stated[0][..., 1:] if stated else np.nan
            yield region[:-1], errors, np.where(np.isnan(errors), np.nan, model_se)

    def _moments(self, measure: Measure, quantity_count: int) -> RealArray:
        """Return the count, mean and variance over the trials, for each of the quantities that `measure` returns.

        The result is quantities × 3 × the dataset's cells × TERMS. The last axis has each term but piston, and then
        the value that is pooled over the terms. For that value, the terms are averaged within each run first, since
        they are not independent. The variance has the divisor n.
        """
        sums = np.zeros((quantity_count, 3, *self._runs.stored_shape[:-1], TERMS))
        for cells, errors, model_se in self._read_chunks():
            for total, values in zip(sums, measure(cells, errors, model_se), strict=True):
                values = np.concatenate([values, values.mean(axis=-1, keepdims=True)], axis=-1)
                known = ~np.isnan(values)
                values[~known] = 0
                total[:, *cells] += [known.sum(axis=-2), values.sum(axis=-2), (values**2).sum(axis=-2)]
        n, first, second = np.swapaxes(sums, 0, 1)
        mean = descriptive.ratio(first, n)
        return np.stack([n, mean, np.maximum(descriptive.ratio(second, n) - mean**2, 0)], axis=1)

    @cached_property
    def _measures(self) -> dict[str, RealArray]:
        """Each measure by its column's name, as methods × conditions × TERMS, with the last axis of `_moments`."""
        ((n, bias, _),) = self._moments(lambda cells, errors, model: [errors], 1)
        z = special.ndtri(1 - descriptive.ALPHA / 2)

        def measure_spread(cells: Region, errors: RealArray, model_se: RealArray) -> list[RealArray]:
            deviations = errors - bias[cells][_EACH_TERM][..., None, :]
            return [deviations**2, model_se**2, np.where(np.isnan(model_se), np.nan, np.abs(errors) <= z * model_se)]

        (_, square, square_variance), stated, covered = self._moments(measure_spread, 3)
        stated_n, stated_square, stated_variance = stated
        _, coverage, coverage_variance = covered
        empirical = np.sqrt(descriptive.ratio(n * square, n - 1))
        square_mcse = np.where(n >= _MIN_RUNS_FOR_SPREAD, np.sqrt(descriptive.ratio(square_variance, n - 1)), np.nan)
        model = np.sqrt(stated_square)
        n_if_several = np.where(stated_n > 1, stated_n, 0)  # `ratio` gives NaN for a divisor of 0
        # Each kind of standard error is the root of a mean square m. By the delta method, its MCSE is MCSE(m) / (2√m).
        measures = {
            "n": n.astype(int),
            "bias": bias,
            "bias_mcse": descriptive.ratio(empirical, np.sqrt(n)),
            "empirical_se": empirical,
            "empirical_se_mcse": empirical * descriptive.ratio(square_mcse, 2 * square),
            "model_se": model,
            "model_se_mcse": descriptive.ratio(np.sqrt(descriptive.ratio(stated_variance, n_if_several)), 2 * model),
            "coverage": coverage,
            "coverage_mcse": np.sqrt(descriptive.ratio(coverage_variance, n_if_several)),
        }
        return {name: self._runs.arrange(values) for name, values in measures.items()}

    def per_term(self, name: str) -> RealArray:
        """Return the named measure as methods × conditions × terms, without the pooled value."""
        return self._measures[name][_EACH_TERM]

    def term_table(self) -> pd.DataFrame:
        """Return the measures, with a row for each method, condition and term."""
        cells = self._sample.to_frame({}).drop(columns="metric")
        rows = self._sample.rows
        orders, frequencies = np.array(fringe_terms(TERMS)[1:]).T
        terms = {"term": np.arange(_FIRST_TERM, TERMS + 1), "term_n": orders, "term_m": frequencies}
        columns = {name: np.tile(values, len(cells)) for name, values in terms.items()}
        columns |= {name: self.per_term(name)[rows].ravel() for name in self._measures}
        return cells.loc[cells.index.repeat(TERMS - 1)].reset_index(drop=True).assign(**columns)

    def _bias_p_values(self) -> RealArray:
        """Return the two-sided p-value that each term is biased, by Student's t-test with Holm's correction.

        The statistic is t = |bias| / `bias_mcse`, and the correction is over the terms. A bias no larger than rounding
        error counts as 0.
        """
        n = self.per_term("n")
        size = np.abs(self.per_term("bias"))
        t = descriptive.ratio(np.where(size > self._runs.rounding("zernike"), size, 0), self.per_term("bias_mcse"))
        return descriptive.holm_adjust(2 * special.stdtr(np.maximum(n - 1, 1), -t), np.array(TERMS - 1))

    def pooled_table(self) -> pd.DataFrame:
        """Return the measures pooled over the terms, with a row for each method and condition.

        They are the largest bias, the RMS of each kind of standard error, and the mean coverage.
        """
        columns = {name: values[_POOLED] for name, values in self._measures.items()}
        largest = np.nan_to_num(np.abs(self.per_term("bias"))).argmax(axis=-1, keepdims=True)
        for name in ("bias", "bias_mcse"):
            columns[name] = np.take_along_axis(self.per_term(name), largest, axis=-1)[..., 0]
        columns["bias_term"] = largest[..., 0] + _FIRST_TERM
        p = self._bias_p_values()
        columns["bias_p"] = np.fmin.reduce(p, axis=-1)
        columns["biased_terms"] = np.count_nonzero(p < descriptive.ALPHA, axis=-1)
        return self._sample.to_frame(columns).drop(columns="metric")
