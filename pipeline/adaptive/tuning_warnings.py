"""Warnings that something other than the candidates' quality may have decided the result of `tune`.

*Fresh* trials took no part in the races. The *objective* is the quantity that was raced on.
"""

import numpy as np

from drapsweep.pipeline.adaptive.objective import Objective
from drapsweep.pipeline.adaptive.race_runner import RaceRunner
from drapsweep.pipeline.adaptive.tuner import RaceWinner
from drapsweep.pipeline.analysis import costs, score_checks
from drapsweep.pipeline.analysis.display_names import label_name
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.messages import format_list
from drapsweep.pipeline.number_format import format_number
from drapsweep.pipeline.report.tables.listings import cost_warnings
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.store.dataset import open_dataset

# Warn if a winner's cost to reach the threshold is typically overstated by up to this share of it, or more.
_COARSE_SHARE = 0.2


def score_warnings(study: Study, objective: Objective) -> list[str]:
    """Return warnings if the phase error reflects the Zernike fit's own error, or if the costs were unequal."""
    sample = Sample.from_runs(Runs(open_dataset(study.output, load=False)), objective.metric)
    frame = sample.to_frame(
        {"n": descriptive.count(sample.values), **score_checks.summary_columns(sample), **costs.summary_columns(sample)}
    )
    warnings = score_checks.fit_warnings(frame, sample)
    if objective.is_cost:  # unequal costs are then what is compared
        return warnings
    if score_checks.is_limited_by_zernike_fit(frame, sample):
        warnings.append("To race on the wavefront error, add tune.metric=wavefront_error.")
    return warnings + cost_warnings(frame, sample)


def _format_races(winners: list[RaceWinner]) -> str:
    """Return text such as " for raar (noise.snr_db=10)", or "" if the study has only one race."""
    names = format_list([label_name(each.condition) for each in winners])
    return names and f" for {names}"


def describe_unreached(runner: RaceRunner, winners: list[RaceWinner]) -> str:
    """Return sentences that say in which races no run reached the threshold, and what to change."""
    unreached = [each for each in winners if not each.exists]
    text = f"No run reached {runner.objective.target}{_format_races(unreached)}, so no winner is named"
    text += " there." if len(unreached) < len(winners) else "."
    lowest = runner.lowest_error(np.concatenate([each.candidates for each in unreached]))
    if np.isnan(lowest):
        return f"{text} Every one of those runs failed."
    return (
        f"{text} The lowest error at the end of those runs is {format_number(lowest)}. A higher threshold reuses every "
        "finished run. More iterations may help too, unless the noise limits the error."
    )


def _coarse_history_warnings(runner: RaceRunner, winners: list[RaceWinner]) -> list[str]:
    """Return warnings if the winners' histories are too sparse to tell their costs, or if they needed no step."""
    before, reached = runner.cost_bounds()[:, [each.cell for each in winners], runner.trials :]
    reached = np.where(np.isfinite(reached), reached, np.nan)
    warnings = []
    at_start = descriptive.median(np.where(np.isnan(reached), np.nan, np.isnan(before))) > 0.5
    if trivial := [each for each, is_at_start in zip(winners, at_start, strict=True) if is_at_start]:
        warnings.append(
            f"Most runs{_format_races(trivial)} have {runner.objective.target} at their first record, so their cost "
            "says nothing about their steps. Give a lower threshold. A solver of your own must call its callback to "
            "have any record before its end."
        )
    is_coarse = descriptive.median(descriptive.ratio(reached - before, reached)) >= _COARSE_SHARE
    stride = runner.sweep.storage_options.history_stride
    if is_coarse.any() and runner.objective.metric == "phase_error" and stride > 1:
        gap = np.max(descriptive.median(reached - before)[is_coarse])
        warnings.append(
            f"With history.stride={stride}, a cost can be up to {format_number(gap, 2)} transforms too high, which may "
            "change the winner or a verdict. Tune again with history.stride=1 and another output=."
        )
    return warnings


def winner_warnings(runner: RaceRunner, winners: list[RaceWinner]) -> list[str]:
    """Return warnings of races without a winner, of winners that no result chose, and of inexact costs."""
    objective = runner.objective
    warnings = []
    if not all(each.exists for each in winners):
        warnings.append(describe_unreached(runner, winners))
    if runner.tuning.separately and (arbitrary := [each for each in winners if each.is_arbitrary]):
        cause = f"missed {objective.target}" if objective.is_cost else "failed"
        warnings.append(
            f"Every tuning run{_format_races(arbitrary)} {cause}, so an arbitrary candidate ran on the fresh trials. "
            "The verdict does not show that the other candidates are beaten."
        )
    if objective.is_cost:
        warnings += _coarse_history_warnings(runner, winners)
    return warnings
