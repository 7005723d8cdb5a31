"""The sentences that go with a study's answers, and that say what a reader must know before acting on one."""

import numpy as np

from drapsweep.pipeline.analysis import score_checks
from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.answers import FRESH_TRIALS, Answer
from drapsweep.pipeline.analysis.display_names import format_label, label_name, method_name
from drapsweep.pipeline.config.checks.undersampling import undersampling_warnings
from drapsweep.pipeline.messages import format_list
from drapsweep.pipeline.report.tables import listings
from drapsweep.pipeline.report.tables.answers import FIT_WARNING
from drapsweep.pipeline.report.tables.success_rates import SuccessRates
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.study.variables import Status
from drapsweep.pipeline.worker.components import Attachments


def find_other_wavefront_answers(analysis: MetricAnalysis) -> list[Answer]:
    """Return the answers on the wavefront error, in the conditions where it rules out the method to use.

    Only the phase error is checked in this way. It is the default metric, and would then mislead on its own.
    """
    if analysis.sample.metric != "phase_error":
        return []
    return [
        other
        for answer, other in zip(analysis.answers, analysis.wavefront_answers, strict=True)
        if other and other.verdict and answer.method is not None and answer.method not in (other.method, *other.ties)
    ]


def _describe_wavefront_answers(analysis: MetricAnalysis) -> list[str]:
    others = find_other_wavefront_answers(analysis)
    if not others:
        return []
    names = format_list(list(dict.fromkeys(method_name(analysis.runs.sweep, each.method or {}) for each in others)))
    where = f" in {len(others):,} of the {len(analysis.answers):,} conditions" if len(analysis.answers) > 1 else ""
    return [
        f"The winner changes with the score{where}. On the wavefront error, which measures the whole wavefront pixel "
        f"by pixel, the lead goes to {names}."
    ]


def _describe_safe_choice(analysis: MetricAnalysis) -> list[str]:
    """Return a sentence if the answers name several methods, but one method alone is never beaten."""
    contenders = analysis.contenders
    named = {format_label(each.method) for each in analysis.answers if each.method}
    if contenders.sample is not analysis.sample or len(named) < 2 or not all(each.verdict for each in analysis.answers):
        return []
    never_beaten = contenders.comparison.never_beaten(contenders.comparison.scenario_indices)
    if len(never_beaten) != 1:
        return []
    name = method_name(analysis.runs.sweep, analysis.sample.methods[never_beaten[0]])
    return [f"If one method must serve in every condition, take {name}. No other method is unbeaten in them all."]


def _describe_diversity(analysis: MetricAnalysis) -> list[str]:
    """Return a sentence on the leading diversity set, which the answers do not choose because it is a condition."""
    sets = analysis.diversity_sets
    if sets is None:
        return []
    unbeaten = sets.comparison.verdicts != ""
    judged = unbeaten.any(axis=0)
    if not judged.any():
        return []
    names = format_list([label_name(sets.sets[each]) for each in np.flatnonzero(unbeaten[:, judged].all(axis=1))])
    if not names:
        return ["Which diversity set leads depends on the other keys."]
    if unbeaten[:, judged].sum(axis=0).max() > 1:
        return [f"Among the diversity sets, no other set beats {names}."]
    return [f"{names} beats every other diversity set."]


def _describe_tuning(analysis: MetricAnalysis) -> list[str]:
    """Return sentences on how the answers stand to the result of `tune`."""
    tuning = analysis.runs.provenance.finished_search("tune")
    if tuning is None or not (analysis.contenders.is_race or analysis.tuned_winners):
        return []
    cells = [each.cell for each in analysis.answers if each.cell]
    named = {format_label(analysis.sample.label(*cell)) for cell in cells}
    # An older store does not record the winners, but only they have fresh trials.
    are_fresh = all(each.scored_on == FRESH_TRIALS for each in analysis.answers if each.cell)
    if not (named <= set(tuning.winners) if tuning.winners else are_fresh):
        return [
            "These are not all the winners that tune wrote to best.yaml. That is because this report has another "
            "metric, a selection of the candidates, or stored runs that the race did not use."
        ]
    return ["tune has written its winners to best.yaml in the study's folder, which drapsweep run takes as a study."]


def _describe_undersampled_answers(analysis: MetricAnalysis) -> list[str]:
    """Return a sentence if the contenders differ in their optics, and those of an answer are sampled too coarsely."""
    runs = analysis.runs
    if set(analysis.contenders.axes).isdisjoint(runs.sweep.condition_axes):
        return []
    conditions = [runs.specs(*each.cell)[1] for each in analysis.answers if each.cell]
    if not any("undersampled" in each for each in undersampling_warnings(runs.sweep, Attachments(), conditions)):
        return []
    return [
        f"{'A' if len(conditions) > 1 else 'The'} method to use is itself among the undersampled candidates of the "
        "warning below, so it may not do as well on a real instrument."
    ]


def _has_unequal_costs(analysis: MetricAnalysis) -> bool:
    """Return whether the contenders of some condition differ much in their mean cost, without a budget to cap it."""
    contenders = analysis.contenders
    if analysis.sample.metric in ("transforms", "seconds") or None not in analysis.runs.sweep.values("budget"):
        return False
    spent = descriptive.mean(contenders.arrange(contenders.sample.read("transforms")))
    return bool((np.fmax.reduce(spent) > listings.UNEQUAL_COST_RATIO * np.fmin.reduce(spent)).any())


def describe_caveats(analysis: MetricAnalysis) -> list[str]:
    """Return the sentences to show under the answers."""
    runs, sample = analysis.runs, analysis.sample
    if not sample.done.any():
        return []
    sentences = [FIT_WARNING] if score_checks.is_limited_by_zernike_fit(analysis.frame, sample) else []
    sentences += _describe_wavefront_answers(analysis) + listings.few_trials_warnings(analysis.contenders.comparison)
    if (runs.status == Status.PENDING).any() and not runs.provenance.ends_with_finished_race:
        sentences.append("Some runs are not done yet, so these answers may change.")
    if len(sample.methods) > 1 and (listings.cost_warnings(analysis.frame, sample) or _has_unequal_costs(analysis)):
        sentences.append("The answers are not shown to hold at equal cost.")
    if rates := SuccessRates.from_analysis(analysis):
        sentences += rates.caveats()
    sentences += _describe_undersampled_answers(analysis) + _describe_safe_choice(analysis)
    sentences += _describe_diversity(analysis) + _describe_tuning(analysis)
    if analysis.landscape and analysis.landscape.points_are_rivals:
        sentences += analysis.landscape.caveats()
    return sentences
