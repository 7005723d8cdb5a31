"""A cache of the results that the tables, figures and findings of one metric share.

A *method* is an algorithm with its parameters, and a *condition* is the optics and the noise. The *leading* method is
the one to choose if one must be chosen, even if it is not shown to be the best.
"""

from functools import cached_property

import pandas as pd

from drapsweep.pipeline.analysis import best_parameters, describe
from drapsweep.pipeline.analysis.diversity_sets import DiversitySets, diversity_set_axes
from drapsweep.pipeline.analysis.landscape import Landscape
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.analysis.tuned_winners import TunedWinners
from drapsweep.pipeline.analysis.variance_shares import VarianceShares, compute_variance_shares
from drapsweep.pipeline.analysis.zernike_estimates import ZernikeEstimates
from drapsweep.pipeline.report_options import ReportOptions

MAX_ROWS_WITH_ESTIMATES = 2000  # with more summary rows, the statistics of each Zernike term are too many to list


class MetricAnalysis:
    """The summary of one metric of a study, with further results that are computed once, on first use.

    `frame` is the summary, with a row for each method under each condition. A run counts as a success if it is better
    than `threshold`.
    """

    def __init__(
        self, sample: Sample, frame: pd.DataFrame | None = None, threshold: float = ReportOptions.threshold
    ) -> None:
        """Summarise the sample, unless its summary is passed in as `frame`."""
        self.sample = sample
        self.runs = sample.runs
        self.threshold = threshold
        self.frame = describe.summary(sample, threshold) if frame is None else frame

    @cached_property
    def optima(self) -> best_parameters.ParameterOptima:
        """The best values of the algorithms' swept parameters, chosen on all the trials."""
        return best_parameters.ParameterOptima(self.sample, self.runs.tunable_parameters)

    @cached_property
    def tuned_winners(self) -> TunedWinners | None:
        """The algorithms' winners on the fresh trials, or None unless the runs are those of `tune.separately`."""
        return TunedWinners.from_sample(self.sample)

    @cached_property
    def is_held_out(self) -> bool:
        """Whether swept parameters can be chosen on some of the trials, and scored on the others.

        That is not possible after `stop.settled`, which has already judged every parameter value and left no trials to
        spare.
        """
        rule = self.runs.provenance.stop
        if rule and rule.settled:
            return False
        return bool(self.runs.tunable_parameters) and best_parameters.can_hold_out(self.sample)

    @cached_property
    def sample_at_best(self) -> Sample:
        """The sample with each algorithm at the leading values of its swept parameters.

        If `is_held_out`, it has only the trials that took no part in choosing those values.
        """
        if self.is_held_out:
            return best_parameters.held_out_sample(self.sample, self.runs.tunable_parameters)
        if self.runs.tunable_parameters:
            return self.optima.leader_sample()
        return self.sample

    @cached_property
    def held_out_analysis(self) -> "MetricAnalysis | None":
        """The analysis of `sample_at_best`, which is the fair comparison of algorithms.

        It is None unless that sample is held out and has several methods.
        """
        if self.is_held_out and len(self.sample_at_best.methods) > 1:
            return MetricAnalysis(self.sample_at_best, threshold=self.threshold)
        return None

    @cached_property
    def wavefront_analysis(self) -> "MetricAnalysis | None":
        """The analysis of the same runs on the wavefront error, or None if they do not have it."""
        if self.sample.metric == "wavefront_error":
            return self
        if self.frame["wavefront_error"].isna().all():
            return None
        return MetricAnalysis(Sample.from_runs(self.runs, "wavefront_error"))

    @cached_property
    def diversity_sets(self) -> DiversitySets | None:
        """The comparison of diversity sets, each with its leading method.

        It is None if the study sweeps no diversity sets, or has intervals.
        """
        if self.runs.sweep.intervals or not diversity_set_axes(self.runs.sweep):
            return None
        return DiversitySets(self.sample.select([{}], self.sample.comparison.leaders[None]))

    @cached_property
    def shares(self) -> VarianceShares | None:
        """The share of the metric's variance that each swept key explains, or None if the runs do not allow that."""
        return compute_variance_shares(self.sample)

    @cached_property
    def landscape(self) -> Landscape | None:
        """The metric over the study's intervals, or None if it has no intervals or no results at their points."""
        return Landscape.from_sample(self.sample)

    @property
    def has_estimates(self) -> bool:
        """Whether the runs have Zernike coefficients, and the summary is short enough to list their statistics."""
        if not self.sample.is_solved:
            return False
        return len(self.frame) <= MAX_ROWS_WITH_ESTIMATES and {"zernike", "true_zernike"} <= set(self.runs.dataset)

    @cached_property
    def estimates(self) -> ZernikeEstimates:
        """The bias, standard errors and coverage of the retrieved Zernike coefficients."""
        return ZernikeEstimates(self.sample)
