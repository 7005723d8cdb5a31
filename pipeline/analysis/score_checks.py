"""Summary columns and warnings for cases in which a score, such as `phase_error`, could mislead.

First, `phase_error` is measured after a fit of Zernike terms to the retrieved field. If those terms cannot express the
wavefront, or the fit fails, the score says more about the fit than about the method. The *floor* is the error that even
the best coefficients leave.

Second, the *polish*, which is the closing steps of alternating projection, can lower `phase_error` while it makes the
field worse pixel by pixel.

Third, a score may allow for a twin image or a shift, which a real experiment would leave unresolved.
"""

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.baseline import Baseline
from drapsweep.pipeline.analysis.display_names import capitalise, method_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.messages import format_count
from drapsweep.pipeline.number_format import format_number, format_percent
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.study.keys import BASIS, dimension_name
from drapsweep.pipeline.study.variables import BOUNDS
from drapsweep.solver.ambiguity import AmbiguityKind
from drapsweep.solver.arrays import Array
from drapsweep.solver.model.zernike import TERMS

_MEDIAN_SCORES = (
    "phase_error",
    "wavefront_error",
    "strehl",
    "unpolished_phase_error",
    "unpolished_wavefront_error",
    "phase_error_floor",
)
_FITTED_METRICS = ("phase_error", "unpolished_phase_error")  # the metrics that depend on the Zernike fit
_UNPOLISHED_METRICS = ("unpolished_phase_error", "unpolished_wavefront_error")
# A twin or a shift has the same value of these.
_UNALIGNED_METRICS = ("residual", "seconds", "transforms", *BOUNDS.values())
_FLOOR_SHARE = 0.5  # a run is at the floor if the squared floor is over this share of its squared phase error
_FAILED_SHARE = 0.05  # failed fits distort a row's score if they are over this share of its runs
_HARM_FACTOR = 1.5  # warn if the median wavefront error ends over this many times as high as it was before the polish


def summary_columns(sample: Sample) -> dict[str, Array]:
    """Return the summary's columns of median scores, and its counts of runs at the floor and of failed fits."""
    each_run = {name: sample.read(name) for name in (*_MEDIAN_SCORES, "fit_failed")}
    floor = each_run["phase_error_floor"]
    at_floor = (floor**2 > _FLOOR_SHARE * each_run["phase_error"] ** 2) & (floor > sample.runs.rounding("phase_error"))
    checked = descriptive.count(floor) > 0
    return {
        **{name: descriptive.median(each_run[name]) for name in _MEDIAN_SCORES},
        "at_floor": np.where(checked, at_floor.sum(axis=2), np.nan),
        "fit_failed": np.where(checked, np.nansum(each_run["fit_failed"], axis=2), np.nan),
    }


def _rows_at_floor(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the summary's rows in which at least half of the runs are at the floor."""
    return frame[(2 * frame["at_floor"] >= frame["n"]) & (frame["n"] > 0)]


def is_limited_by_zernike_fit(frame: pd.DataFrame, sample: Sample) -> bool:
    """Return whether, in some row of the summary, the metric reflects the Zernike fit more than the method.

    The wavefront error is then a better guide.
    """
    fit_often_failed = frame["fit_failed"] > _FAILED_SHARE * frame["n"]
    return sample.metric in _FITTED_METRICS and bool(len(_rows_at_floor(frame)) or fit_often_failed.any())


def _format_row_count(part: pd.DataFrame, frame: pd.DataFrame) -> str:
    """Return a phrase such as " in 2 of 6 rows", or "" if the summary has only one row."""
    if len(frame) == 1:
        return ""
    return f" in {len(part):,} of {len(frame):,} rows"


def fit_warnings(frame: pd.DataFrame, sample: Sample) -> list[str]:
    """Return warnings if the metric depends on the Zernike fit, and that fit has reached its floor or has failed."""
    if sample.metric not in _FITTED_METRICS:
        return []
    warnings = []
    if len(limited := _rows_at_floor(frame)):
        sweep = sample.runs.sweep
        stages = [stage for each in sweep.choices["algorithm"].values() for stage in each.stages]
        bases = {*sweep.values(BASIS), *(stage.options[BASIS] for stage in stages if BASIS in stage.options)}
        is_zernike = bases == {"zernike"}
        fit, modes = ("Zernike", f"{TERMS} terms") if is_zernike else ("smooth", f"the modes of {BASIS}")
        floors = limited["phase_error_floor"]
        floor = " to ".join(dict.fromkeys(format_number(each, 2) for each in (floors.min(), floors.max())))
        warnings.append(
            f"The {fit} fit, not the method, sets phase_error{_format_row_count(limited, frame)}. A fit of {modes} "
            f"cannot express the wavefront, so even the true coefficients leave a phase_error of about {floor}. "
            "Compare on wavefront_error, which needs no fit."
        )
        if is_zernike and "segments" in sweep.choices["wavefront"]:
            warnings[-1] += f" For a segmented mirror, give {BASIS}=segments."
    if failed := int(frame["fit_failed"].sum()):
        warnings.append(
            f"In {format_count(failed, 'run')} ({format_percent(failed / frame['n'].sum())}) the field is right but "
            "the Zernike fit to it failed, so the fit, not the method, sets their phase_error. The variable "
            "fit_failed marks those runs. The metric wavefront_error needs no fit."
        )
    return warnings


def ambiguity_warnings(frame: pd.DataFrame, sample: Sample) -> list[str]:
    """Return a warning if the scores of some runs allow for a twin image or a shift."""
    stored = sample.read("twin_or_shift")
    kinds = np.nan_to_num(stored).astype(int)
    if not kinds.any() or sample.metric in _UNALIGNED_METRICS:
        return []
    names = {AmbiguityKind.TWIN: "its twin image", AmbiguityKind.SHIFT: "a shifted copy"}
    others = " or ".join(name for kind, name in names.items() if (kinds & kind).any())
    # A run from an earlier release has no value, but it has the same stack as the other methods' runs.
    unaligned = sample.done & np.isnan(stored) & np.reshape(kinds.any(axis=(0, 2)), (-1, 1))
    count = int(np.count_nonzero(kinds) + unaligned.sum())
    where = "" if count == sample.done.sum() else f"In {format_count(count, 'run')} of {sample.done.sum():,}, "
    text = (
        f"{where}the images cannot tell the true field from {others}. So the scores allow for that: an estimate is "
        "compared with the truth after the reflection or shift that brings the two closest. The variable "
        "twin_or_shift marks those runs."
    )
    if not unaligned.any():
        return [capitalise(text)]
    rows = np.argwhere(unaligned.any(axis=2)).tolist()
    default = sample.runs.sweep.fixed.get("algorithm")
    algorithms = dict.fromkeys(str(sample.label(*row).get("algorithm", default)) for row in rows)
    mixed = (
        f"But an earlier release scored {format_count(int(unaligned.sum()), 'run')} without that, so the comparison is "
        f"unfair to them. Repeat the study with recompute={','.join(algorithms)}."
    )
    return [capitalise(text), mixed]


def polish_warnings(frame: pd.DataFrame, sample: Sample) -> list[str]:
    """Return a warning if the polish or the refinement makes the wavefront error much worse, with the worst row."""
    before = frame["unpolished_wavefront_error"].clip(lower=sample.runs.rounding("wavefront_error"))
    factors = frame["wavefront_error"] / before
    harmed = frame[factors > _HARM_FACTOR]
    worse = frame[factors > 1]
    if harmed.empty or sample.metric in _UNPOLISHED_METRICS:
        return []
    sweep = sample.runs.sweep
    row = frame.loc[factors.idxmax()]
    name = method_name(
        sweep, Baseline.from_sweep(sweep).strip_baseline({key: row[dimension_name(key)] for key in sweep.axes})
    )
    cause = "The polish makes"
    fix = "polish=0"
    if row.get("refine", sweep.fixed.get("refine")):
        cause = "The polish and the refinement make"
        fix = "polish=0 refine=false, or refinement.terms=auto"
    extent = _format_row_count(worse, frame)
    if len(harmed) < len(worse):
        extent += f", and over {_HARM_FACTOR:g} times worse in {len(harmed):,}"
    text = (
        f"{cause} the field worse{extent}: for {name}, the median wavefront_error goes from "
        f"{format_number(row['unpolished_wavefront_error'], 2)} to {format_number(row['wavefront_error'], 2)} "
        f"{sample.runs.unit}"
    )
    if sample.metric == "phase_error":
        text += (
            f", and phase_error from {format_number(row['unpolished_phase_error'], 2)} to "
            f"{format_number(row['phase_error'], 2)}"
        )
    return [f"{text}. If you need the field to be accurate pixel by pixel, try {fix}."]
