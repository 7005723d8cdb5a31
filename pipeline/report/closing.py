"""The sentences that a printed study ends on: the report's main findings."""

import numpy as np

from drapsweep.pipeline.analysis import missing, scores
from drapsweep.pipeline.analysis.analysis import Analysis
from drapsweep.pipeline.analysis.names import metric_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report import findings, leaders
from drapsweep.pipeline.report.tables import listings
from drapsweep.pipeline.report.tables.formats import terminal_list
from drapsweep.pipeline.stats.comparison import TIED, Design
from drapsweep.pipeline.study.variables import Status

_FIT_SETS_THE_SCORE = "The fit sets the phase error, so that cannot judge the methods."
_TO_SETTLE = "To settle a tie, add stop.settled=true, and raise trials, which becomes the cap."
_ANOTHER_SCORE = "On the whole wavefront, pixel by pixel, the verdict differs:"
_OF_SETS = "Between the diversity sets, each with its leading method:"
_UNEQUAL_COST = "This is not shown at equal cost: see above."
_UNFINISHED = "Some runs are not done, so this may change."


def _judged(analysis: Analysis) -> Sample:
    return (analysis.rivals or analysis).sample


def _on_the_whole_wavefront(analysis: Analysis) -> list[str]:
    """Only where the paper's score would mislead by itself."""
    if analysis.sample.metric != "phase_error" or len(analysis.frame) > listings.DIGEST_ROWS:
        return []
    whole = analysis.wavefront
    if whole is None or whole.sample.incomplete.any() or analysis.sample.incomplete.any():
        return []
    if np.array_equal(_judged(whole).comparison.verdicts, _judged(analysis).comparison.verdicts):
        return []
    return [_ANOTHER_SCORE, *leaders.verdicts(_judged(whole))]


def _has_an_open_tie(sample: Sample) -> bool:
    """Return whether more trials could settle some tie. They cannot where the errors are only rounding."""
    comparison = sample.comparison
    return not all(map(sample.is_rounding, comparison.medians[comparison.verdicts == TIED]))


def _of_methods(analysis: Analysis) -> list[str]:
    if not analysis.sample.variable.needs_solve:
        return leaders.verdicts(analysis.sample)
    found = []
    for key in analysis.runs.parameters:
        found += findings.best_values(analysis, key)
    if len(analysis.at_best.methods) == 1:
        return found
    judged = _judged(analysis)
    found += leaders.verdicts(judged)
    if analysis.runs.design is Design.FIXED and not analysis.runs.sweep.first_trial and _has_an_open_tie(judged):
        found.append(_TO_SETTLE)
    found += _on_the_whole_wavefront(analysis)
    if listings.cost_warnings(analysis.frame, analysis.sample):
        found.append(_UNEQUAL_COST)
    return found


def _findings(analysis: Analysis) -> list[str]:
    found = []
    if len(analysis.sample.methods) > 1:
        found += _of_methods(analysis)
    if analysis.sets:
        if found and analysis.sample.variable.needs_solve:
            found.append(_OF_SETS)
        found += leaders.set_verdicts(analysis.sets)
    if "zernike_error" in analysis.runs.dataset and analysis.has_estimates:
        found += findings.estimates(analysis)
    return found


def conclusion(analysis: Analysis) -> str:
    """Empty if nothing is compared. A study over intervals has its findings under its table."""
    if analysis.landscape or not analysis.sample.done.any():
        return ""
    caveats = []
    if scores.fit_sets_the_score(analysis.frame, analysis.sample) and analysis.wavefront:
        analysis = analysis.wavefront
        caveats.append(_FIT_SETS_THE_SCORE)
    runs = analysis.runs
    if (runs.status == Status.PENDING).any() and not runs.provenance.race_is_finished:
        caveats.append(_UNFINISHED)
    caveats += missing.in_verdicts(runs, analysis.sample.metric)
    if found := _findings(analysis):
        return terminal_list(f"Conclusion, on the {metric_name(analysis.sample.metric)}", [*found, *caveats])
    return ""
