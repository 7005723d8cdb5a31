"""A cache of the results that the tables, figures and findings of one metric share.

A *method* is an algorithm with its parameters, and a *condition* is the optics and the noise. The *leading* method is
the one to choose if one must be chosen, even if it is not shown to be the best.
"""

from collections.abc import Collection
from functools import cached_property

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis import best_parameters, describe
from drapsweep.pipeline.analysis.answers import Answer, find_answers
from drapsweep.pipeline.analysis.arrangement import group_labels
from drapsweep.pipeline.analysis.contenders import Contenders, find_contenders, raced_sample, tuned_winners
from drapsweep.pipeline.analysis.display_names import format_label
from drapsweep.pipeline.analysis.diversity_sets import DiversitySets, diversity_set_axes
from drapsweep.pipeline.analysis.error_budget import ErrorBudget
from drapsweep.pipeline.analysis.landscape import Landscape
from drapsweep.pipeline.analysis.limits import Limits
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.analysis.variance_shares import VarianceShares, compute_variance_shares
from drapsweep.pipeline.analysis.zernike_estimates import ZernikeEstimates
from drapsweep.pipeline.stats.comparison import TrialDesign
from drapsweep.solver.arrays import Mask

MAX_ROWS_WITH_ESTIMATES = 2000  # with more summary rows, the statistics of each Zernike term are too many to list


class MetricAnalysis:
    """The summary of one metric of a study, with further results that are computed once, on first use.

    Attributes:
        frame: the summary, with a row for each method under each condition.
        threshold: a run counts as a success if its metric is better than this value.
        has_threshold: whether the user gave that value. If not, success answers no question of theirs.
    """

    def __init__(self, sample: Sample, frame: pd.DataFrame | None = None, threshold: float | None = None) -> None:
        """Summarise the sample, unless its summary is passed in as `frame`. `threshold` is in the sample's unit."""
        self.sample = sample
        self.runs = sample.runs
        self.has_threshold = threshold is not None
        self.threshold = sample.convert_threshold(None) if threshold is None else threshold
        self.frame = describe.summary(sample, self.threshold) if frame is None else frame

    @cached_property
    def contenders(self) -> Contenders:
        """The comparison from which the answers and the summary's verdicts come."""
        return find_contenders(self.sample)

    @cached_property
    def answers(self) -> list[Answer]:
        """The method to use in each of the contenders' conditions."""
        answers = find_answers(self.sample, self.contenders)
        # Sampled points come in no useful order, so they are sorted.
        drawn = [key for key in self.contenders.condition_axes if key in self.runs.sweep.intervals]
        return sorted(answers, key=lambda each: [each.condition.get(key, np.inf) for key in drawn])

    @cached_property
    def compared_sample(self) -> Sample:
        """The runs to set side by side. They leave out a race's fresh trials, whose stacks only its winner has met."""
        if self.tuned_winners:
            return raced_sample(self.sample)
        return self.contenders.sample

    def is_answer(self, sample: Sample) -> Mask:
        """Return a mask of a sample's cells that are the method to use, and have a rival, as methods × conditions."""
        marked = np.zeros(self.runs.present.shape, bool)
        for method, condition in (each.cell for each in self.answers if each.cell and each.rivals):
            marked[self.sample.method_index[method, condition], condition] = True
        return np.asarray(marked[sample.method_index, np.arange(marked.shape[1])])

    def leading_sample(self, parameters: Collection[str]) -> Sample:
        """Return the compared runs, with each method at its highest-ranked values of `parameters` in each condition.

        So an answer is always among its methods. The sample's own verdicts have fewer rivals, and must not be shown.
        """
        sample = self.compared_sample
        if not parameters:
            return sample
        groups = group_labels(sample.methods, self.runs.with_zipped_axes(parameters))
        # A cell that does not compete, as after `tune.separately`, still comes before one that has no runs.
        ranks = self.contenders.cell_ranks
        ranks = np.where(sample.trial_counts, np.minimum(ranks, ranks.size), np.inf)
        rows = [members[ranks[members].argmin(axis=0)] for _, members in groups]
        return sample.select([label for label, _ in groups], np.array(rows))

    @cached_property
    def optima(self) -> best_parameters.ParameterOptima:
        """The comparisons of each algorithm's parameter values among themselves."""
        return best_parameters.ParameterOptima(self.compared_sample, self.runs.tunable_parameters)

    @cached_property
    def tuned_winners(self) -> Contenders | None:
        """The algorithms' winners on the fresh trials, or None unless the runs are those of `tune.separately`."""
        return tuned_winners(self.sample)

    @cached_property
    def held_out_analysis(self) -> "MetricAnalysis | None":
        """The analysis of the odd trials, with each algorithm at the parameter values that lead on the even trials.

        It is None without such parameters, or if the results decided the numbers of trials, as in a race.
        """
        parameters = self.runs.tunable_parameters
        rule = self.runs.provenance.stop
        if (rule and rule.settled) or self.runs.design is TrialDesign.RACED:
            return None
        if not (parameters and best_parameters.can_hold_out(self.sample)):
            return None
        return MetricAnalysis(best_parameters.held_out_sample(self.sample, parameters), threshold=self.threshold)

    @cached_property
    def wavefront_analysis(self) -> "MetricAnalysis | None":
        """The analysis of the same runs on the wavefront error, or None if they do not have it."""
        if self.sample.metric == "wavefront_error":
            return self
        if self.frame["wavefront_error"].isna().all():
            return None
        return MetricAnalysis(Sample.from_runs(self.runs, "wavefront_error"))

    @cached_property
    def wavefront_answers(self) -> list[Answer | None]:
        """The answer on the wavefront error in the condition of each of the `answers`, or None where there is none."""
        wavefront = self.wavefront_analysis
        by_condition = {format_label(each.condition): each for each in wavefront.answers} if wavefront else {}
        return [by_condition.get(format_label(each.condition)) for each in self.answers]

    @cached_property
    def diversity_sets(self) -> DiversitySets | None:
        """The comparison of diversity sets, each with its leading method.

        It is None if the study sweeps no diversity sets or has intervals, or if `tune` has raced the sets, so that the
        answers already choose among them.
        """
        axes = diversity_set_axes(self.runs.sweep)
        if self.runs.sweep.intervals or not axes or set(axes) & set(self.contenders.axes):
            return None
        return DiversitySets(self.contenders.sample.select([{}], self.contenders.cell_ranks.argmin(axis=0)[None]))

    @cached_property
    def shares(self) -> VarianceShares | None:
        """The share of the metric's variance that each swept key explains, or None if the runs do not allow that."""
        return compute_variance_shares(self.sample)

    @cached_property
    def limits(self) -> Limits | None:
        """The limits that `find` has found, or None if the runs are not those of a finished search for them."""
        return Limits.from_runs(self.runs)

    @cached_property
    def error_budget(self) -> ErrorBudget | None:
        """What each term adds to the error, or None unless the study has the points of `one_at_a_time`."""
        return ErrorBudget.from_runs(self.runs, self.sample.metric)

    @cached_property
    def landscape(self) -> Landscape | None:
        """The metric over the study's intervals, or None if it has no intervals or no results at their points."""
        return Landscape.from_sample(self.sample, self.contenders)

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
