"""The conclusion that `run` and `report` print after their tables: a list of the study's main findings."""

from collections.abc import Sequence

import numpy as np

from drapsweep.pipeline.analysis import missing, score_checks
from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.display_names import metric_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report import answer_caveats, findings, verdict_sentences
from drapsweep.pipeline.report.tables import listings
from drapsweep.pipeline.report.tables.error_budget import describe_budget
from drapsweep.pipeline.report.tables.formats import format_terminal_list
from drapsweep.pipeline.report.tables.limits import describe_limits
from drapsweep.pipeline.report.tables.success_rates import SuccessRates
from drapsweep.pipeline.stats.comparison import TIED, TrialDesign
from drapsweep.pipeline.study.variables import Status

_FIT_CAVEAT = "The Zernike fit sets the phase error here, so the methods cannot be judged on the phase error."
_TIE_ADVICE = "To settle a tie, add stop.settled=true and raise trials. The value of trials is then an upper limit."
_WAVEFRONT_HEADING = (
    "The verdict is different on the wavefront error, which measures the whole wavefront pixel by pixel:"
)
_DIVERSITY_HEADING = "The diversity sets compare as follows, each with its leading method:"
_COST_CAVEAT = "This conclusion is not shown to hold at equal cost. See the warning about cost above."
_UNFINISHED_CAVEAT = "Some runs are not done yet, so this conclusion may change."


def _describe_wavefront_verdicts(analysis: MetricAnalysis) -> list[str]:
    """Return the verdicts on the wavefront error, but only if they rule out a method to use."""
    wavefront = analysis.wavefront_analysis if answer_caveats.find_other_wavefront_answers(analysis) else None
    if wavefront is None:
        return []
    return [_WAVEFRONT_HEADING, *verdict_sentences.describe_verdicts(wavefront.contenders, is_main=False)]


def _has_an_open_tie(sample: Sample, rates: SuccessRates | None) -> bool:
    """Return whether some tie is worth more trials.

    It is not if its errors are only rounding, if no run succeeds, or if the tied methods have all the same values.
    """
    comparison = sample.comparison
    tied = comparison.verdicts == TIED
    values = np.where(tied[..., None], sample.outcomes, np.nan)
    tied &= np.fmax.reduce(values, axis=(0, 2)) > np.fmin.reduce(values, axis=(0, 2))
    if rates:
        tied &= ~rates.unsolved
    return not all(map(sample.is_rounding, comparison.medians[tied]))


def _describe_methods(analysis: MetricAnalysis, rates: SuccessRates | None, *, is_main: bool) -> list[str]:
    """Return the sentences on the best method, and on the optimal value of each parameter."""
    sample, runs = analysis.sample, analysis.runs
    sentences = verdict_sentences.describe_verdicts(analysis.contenders, is_main=is_main)
    if not sample.variable.needs_solve:
        return sentences
    if rates:
        sentences += rates.caveats()
    if not (analysis.tuned_winners or runs.sweep.intervals):
        for key in runs.tunable_parameters:
            sentences += findings.describe_best_values(analysis, key)
    if analysis.landscape and analysis.landscape.points_are_rivals:
        sentences += analysis.landscape.caveats()
    elif runs.design is TrialDesign.FIXED and not runs.sweep.first_trial and _has_an_open_tie(sample, rates):
        sentences.append(_TIE_ADVICE)
    sentences += _describe_wavefront_verdicts(analysis)
    if listings.cost_warnings(analysis.frame, sample):
        sentences.append(_COST_CAVEAT)
    return sentences


def _collect_findings(analysis: MetricAnalysis, *, is_main: bool) -> list[str]:
    """Return the sentences on success, the methods, the diversity sets and the Zernike estimates, where they apply.

    `is_main` says whether the analysis is on the metric that gives the study's answers.
    """
    rates = SuccessRates.from_analysis(analysis)
    sentences = rates.sentences() if rates else []
    if len(analysis.sample.methods) > 1 or analysis.contenders.is_race:
        sentences += _describe_methods(analysis, rates, is_main=is_main)
    if analysis.diversity_sets:
        if sentences and analysis.sample.variable.needs_solve:
            sentences.append(_DIVERSITY_HEADING)
        sentences += verdict_sentences.describe_diversity_verdicts(analysis.diversity_sets)
    if "zernike_error" in analysis.runs.dataset and analysis.has_estimates and not analysis.runs.sweep.intervals:
        sentences += findings.describe_estimates(analysis)
    return sentences


def format_conclusion(analysis: MetricAnalysis, selection: Sequence[str] = ()) -> str:
    """Return the conclusion as text for a terminal, or "" if the study compares nothing.

    `selection` has the arguments that select these runs from the study, if they are only a part of it.
    """
    if analysis.limits:
        return format_terminal_list("Conclusion", describe_limits(analysis.limits))
    if not analysis.sample.done.any():
        return ""
    caveats = [f"This holds only within the selection {' '.join(selection)}."] if selection else []
    budget = describe_budget(analysis.error_budget) if analysis.error_budget else []  # on the metric of its table
    is_main = True
    if score_checks.is_limited_by_zernike_fit(analysis.frame, analysis.sample) and analysis.wavefront_analysis:
        analysis = analysis.wavefront_analysis
        is_main = False
        caveats.append(_FIT_CAVEAT)
    runs = analysis.runs
    if (runs.status == Status.PENDING).any() and not runs.provenance.ends_with_finished_race:
        caveats.append(_UNFINISHED_CAVEAT)
    caveats += missing.verdict_warnings(runs, analysis.sample.metric) + listings.tuning_warnings(analysis.sample)
    if sentences := budget + _collect_findings(analysis, is_main=is_main):
        title = f"Conclusion, based on the {metric_name(analysis.sample.metric)}"
        return format_terminal_list(
            title + " in the fresh trials" * bool(analysis.tuned_winners), [*sentences, *caveats]
        )
    return ""
