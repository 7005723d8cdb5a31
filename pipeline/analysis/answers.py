"""A study's answers: for each condition, the method to use, its error, and the methods that tie with it.

The method to use is the *leader* of the comparison in `contenders`. Every verdict of a report comes from that same
comparison, so the other tables cannot contradict an answer.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.arrangement import Label
from drapsweep.pipeline.analysis.contenders import Contenders, fresh_sample, tuned_winners
from drapsweep.pipeline.analysis.display_names import algorithm_name, method_name, metric_unit
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.study.keys import dimension_name, parameter_key

ALL_TRIALS = "all trials"
FRESH_TRIALS = "fresh trials"
NO_RIVAL = "no rival"


@dataclass(frozen=True)
class Answer:
    """The answer in one condition. The statistics leave out failed runs, as those of the summary do."""

    condition: Label
    verdict: str = ""  # "best", "tied" or "trade-off"
    no_verdict_reason: str = ""  # why the verdict is empty, if it is
    cell: tuple[int, int] | None = None  # the leader's indices in the sample; None if no method can be named
    method: Label | None = None  # the leader's values of the keys in which the contenders differ
    settings: Label = field(default_factory=dict)  # those values, and its algorithm's parameters that are not swept
    ties: tuple[Label, ...] = ()  # the other contenders that may be the best, in the order of their ranks
    rivals: int = 0  # the number of other contenders that have runs
    scored_on: str = ""  # ALL_TRIALS or FRESH_TRIALS
    n: int = 0
    failed: int = 0
    median: float = np.nan
    median_low: float = np.nan  # the ends of the median's 95% interval
    median_high: float = np.nan
    has_leading_median: bool = True  # False if a rival has a better median, which the paired tests may overrule


def _no_verdict_reason(contenders: Contenders, condition: int) -> str:
    comparison = contenders.comparison
    if np.broadcast_to(comparison.incomplete, len(contenders.conditions))[condition]:
        return "some runs have no value"
    if not comparison.contender_counts[condition]:
        return "no run has finished"
    if not comparison.may_be_best[:, condition].any():
        return "every run failed"
    if comparison.contender_counts[condition] == 1:
        return NO_RIVAL
    if comparison.may_be_best[:, condition].sum() == 1:
        return "every run of its rivals failed"
    return "too few trials"


def _fixed_parameters(sample: Sample, method: int, condition: int) -> Label:
    """Return the parameters of a cell's algorithm that are single values, and that no swept key gives."""
    sweep = sample.runs.sweep
    spec, _ = sample.runs.specs(sample.method_index[method, condition], condition)
    parameters = {parameter_key("algorithm", name): value for name, value in spec.algorithm.parameters.items()}
    return {
        key: value
        for key, value in parameters.items()
        if sweep.solves and key not in sweep.axes and isinstance(value, int | float | str)
    }


def find_answers(sample: Sample, contenders: Contenders) -> list[Answer]:
    """Return the answer in each of the contenders' conditions. After a race, the leader's score is the fresh one."""
    runs = sample.runs
    comparison = contenders.comparison
    everywhere = comparison.scenario_indices
    leaders = contenders.ranks.argmin(axis=0)
    cells = tuple(each[leaders, everywhere] for each in contenders.cells)
    values, failed = sample.values[cells], sample.failed[cells]
    is_fresh = np.zeros(len(everywhere), bool)
    if tuned_winners(sample) or contenders.is_race:
        fresh = fresh_sample(sample)
        is_fresh = np.asarray(fresh.done[cells].any(axis=1))
        values = np.where(is_fresh[:, None], fresh.values[cells], values)
        failed = np.where(is_fresh[:, None], fresh.failed[cells], failed)
    medians = descriptive.median(values)
    lows, highs = descriptive.median_interval(values, runs.has_stopping_rule)
    compared = descriptive.median(np.where(np.isfinite(comparison.outcomes), comparison.outcomes, np.nan))
    is_leading = np.asarray(~(compared < compared[leaders, everywhere]).any(axis=0))
    can_name = np.asarray(comparison.may_be_best.any(axis=0) & ~comparison.incomplete)
    answers = []
    for condition, label in enumerate(contenders.conditions):
        verdicts = comparison.verdicts[:, condition]
        reason = "" if verdicts.any() else _no_verdict_reason(contenders, condition)
        if not can_name[condition]:
            answers.append(Answer(label, no_verdict_reason=reason))
            continue
        leader, *others = np.argsort(contenders.ranks[:, condition]).tolist()
        cell = contenders.cell(leader, condition)
        method = contenders.label(leader, condition)
        answer = Answer(
            label,
            cell=cell,
            method={},
            scored_on=FRESH_TRIALS if is_fresh[condition] else ALL_TRIALS,
            n=int(descriptive.count(values[condition])),
            failed=int(failed[condition].sum()),
            median=float(medians[condition]),
            median_low=float(lows[condition]),
            median_high=float(highs[condition]),
        )
        if sample.variable.needs_solve or contenders.is_race:  # otherwise every method has the same value
            answer = replace(
                answer,
                verdict=str(verdicts[leader]),
                no_verdict_reason=reason,
                method=method,
                settings=method | _fixed_parameters(sample, *cell),
                ties=tuple(contenders.label(each, condition) for each in others if verdicts[each]),
                rivals=int(comparison.contender_counts[condition]) - 1,
                has_leading_median=bool(is_leading[condition]),
            )
        answers.append(answer)
    return answers


def answer_name(answer: Answer, sample: Sample) -> str:
    """Return the method to use with its parameters, "any" if the metric depends on no method, or "" if unknown."""
    if answer.method is None:
        return ""
    if not (answer.settings or sample.variable.needs_solve):
        return "any"
    return method_name(sample.runs.sweep, answer.settings)


def answers_frame(answers: list[Answer], contenders: Contenders) -> pd.DataFrame:
    """Return the rows of answers.csv. docs/reference/report.md describes the columns."""
    sample = contenders.sample
    sweep = sample.runs.sweep
    method_keys = dict.fromkeys([*contenders.axes, *(key for each in answers for key in each.settings)])
    rows = []
    for each in answers:
        row = {dimension_name(key): each.condition.get(key, np.nan) for key in contenders.condition_axes}
        row["method"] = answer_name(each, sample)
        row["algorithm"] = algorithm_name(sweep, each.settings) if each.cell and sample.variable.needs_solve else ""
        row |= {dimension_name(key): each.settings.get(key, np.nan) for key in method_keys if key != "algorithm"}
        row |= {"metric": sample.metric, "unit": metric_unit(sample.metric)}
        row |= {name: getattr(each, name) for name in ("median", "median_low", "median_high", "n", "failed", "verdict")}
        row["ties_with"] = "; ".join(method_name(sweep, label) for label in each.ties)
        row |= {"scored_on": each.scored_on, "no_verdict_reason": each.no_verdict_reason}
        rows.append(row)
    return pd.DataFrame(rows)
