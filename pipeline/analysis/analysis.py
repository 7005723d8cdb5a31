"""What the tables, figures and findings of one metric share, each computed once."""

from functools import cached_property

import pandas as pd

from drapsweep.pipeline.analysis import best, describe
from drapsweep.pipeline.analysis.estimates import Estimates
from drapsweep.pipeline.analysis.landscape import Landscape
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.analysis.sets import DiversitySets, set_axes
from drapsweep.pipeline.analysis.shares import Shares, shares_of
from drapsweep.pipeline.commands import ReportOptions

MOST_ESTIMATED = 2000  # rows of the summary, beyond which each term's figures are too many to list


class Analysis:
    def __init__(
        self, sample: Sample, frame: pd.DataFrame | None = None, threshold: float = ReportOptions.threshold
    ) -> None:
        """`frame` is the sample's summary, if there is one already."""
        self.sample = sample
        self.runs = sample.runs
        self.threshold = threshold
        self.frame = describe.summary(sample, threshold) if frame is None else frame

    @cached_property
    def optima(self) -> best.Optima:
        return best.Optima(self.sample, self.runs.parameters)

    @cached_property
    def is_held_out(self) -> bool:
        """A rule that settles verdicts has judged every variant, and left no trials to spare."""
        rule = self.runs.provenance.stop
        if rule and rule.settled:
            return False
        return bool(self.runs.parameters) and best.can_hold_out(self.sample)

    @cached_property
    def at_best(self) -> Sample:
        """Each method at the leading values of its parameters, on other trials than chose them if there are any."""
        if self.is_held_out:
            return best.held_out(self.sample, self.runs.parameters)
        if self.runs.parameters:
            return self.optima.chosen()
        return self.sample

    @cached_property
    def rivals(self) -> "Analysis | None":
        """Of `at_best`, if it is held out and has several methods: the fair comparison of algorithms."""
        if self.is_held_out and len(self.at_best.methods) > 1:
            return Analysis(self.at_best, threshold=self.threshold)
        return None

    @cached_property
    def wavefront(self) -> "Analysis | None":
        """Of the wavefront error, if the runs have it."""
        if self.sample.metric == "wavefront_error":
            return self
        if self.frame["wavefront_error"].isna().all():
            return None
        return Analysis(Sample.of(self.runs, "wavefront_error"))

    @cached_property
    def sets(self) -> DiversitySets | None:
        """Each diversity set with its leading method."""
        if self.runs.sweep.intervals or not set_axes(self.runs.sweep):
            return None
        return DiversitySets(self.sample.choose([{}], self.sample.comparison.leaders[None]))

    @cached_property
    def shares(self) -> Shares | None:
        return shares_of(self.sample)

    @cached_property
    def landscape(self) -> Landscape | None:
        return Landscape.of(self.sample)

    @property
    def has_estimates(self) -> bool:
        if not self.sample.is_solved:
            return False
        return len(self.frame) <= MOST_ESTIMATED and {"zernike", "true_zernike"} <= set(self.runs.dataset)

    @cached_property
    def estimates(self) -> Estimates:
        return Estimates(self.sample)
