"""What the paper's score hides: a fit that sets it, and a polish that spoils the field."""

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.baseline import Baseline
from drapsweep.pipeline.analysis.names import method_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.digits import percent, plain
from drapsweep.pipeline.messages import counted
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.study.keys import dimension
from drapsweep.solver.arrays import Array
from drapsweep.solver.model.zernike import TERMS

_MEDIANS = (
    "phase_error",
    "wavefront_error",
    "strehl",
    "unpolished_phase_error",
    "unpolished_wavefront_error",
    "phase_error_floor",
)
_FITTED = ("phase_error", "unpolished_phase_error")
_UNPOLISHED = ("unpolished_phase_error", "unpolished_wavefront_error")
_FLOOR_SHARE = 0.5  # of the squared phase error, from which the floor sets it
_FAILED_SHARE = 0.05  # of a cell's fits, from which their failures do
_HARM = 1.5  # times the wavefront error before the polish


def columns(sample: Sample) -> dict[str, Array]:
    """The other scores' medians, and how many runs have a phase error that the fit has set."""
    each_run = {name: sample.read(name) for name in (*_MEDIANS, "fit_failed")}
    floor = each_run["phase_error_floor"]
    at_floor = (floor**2 > _FLOOR_SHARE * each_run["phase_error"] ** 2) & (floor > sample.runs.rounding)
    checked = descriptive.count(floor) > 0
    return {
        **{name: descriptive.median(each_run[name]) for name in _MEDIANS},
        "at_floor": np.where(checked, at_floor.sum(axis=2), np.nan),
        "fit_failed": np.where(checked, np.nansum(each_run["fit_failed"], axis=2), np.nan),
    }


def _at_floor(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[(2 * frame["at_floor"] >= frame["n"]) & (frame["n"] > 0)]


def fit_sets_the_score(frame: pd.DataFrame, sample: Sample) -> bool:
    """Whether the methods are better compared on the wavefront error."""
    slipped = frame["fit_failed"] > _FAILED_SHARE * frame["n"]
    return sample.metric in _FITTED and bool(len(_at_floor(frame)) or slipped.any())


def _in_rows(part: pd.DataFrame, frame: pd.DataFrame) -> str:
    if len(frame) == 1:
        return ""
    return f" in {len(part):,} of {len(frame):,} rows"


def fit_warnings(frame: pd.DataFrame, sample: Sample) -> list[str]:
    if sample.metric not in _FITTED:
        return []
    warnings = []
    if len(limited := _at_floor(frame)):
        floors = limited["phase_error_floor"]
        floor = " to ".join(dict.fromkeys(plain(each, 2) for each in (floors.min(), floors.max())))
        warnings.append(
            f"The fit, not the method, sets phase_error{_in_rows(limited, frame)}: {TERMS} terms cannot express the "
            f"wavefront, and leave a floor of about {floor}. Compare on wavefront_error, which needs no fit."
        )
    if failed := int(frame["fit_failed"].sum()):
        warnings.append(
            f"In {counted(failed, 'run')} ({percent(failed / frame['n'].sum())}) the field is right but the fit "
            "failed: there the fit sets phase_error. fit_failed marks them, and wavefront_error needs no fit."
        )
    return warnings


def polish_warnings(frame: pd.DataFrame, sample: Sample) -> list[str]:
    before = frame["unpolished_wavefront_error"].clip(lower=sample.runs.rounding)
    factors = frame["wavefront_error"] / before
    harmed = frame[factors > _HARM]
    if harmed.empty or sample.metric in _UNPOLISHED:
        return []
    sweep = sample.runs.sweep
    row = frame.loc[factors.idxmax()]
    name = method_name(sweep, Baseline.of(sweep).trimmed({key: row[dimension(key)] for key in sweep.axes}))
    cause = "The polish makes"
    fix = "polish=0"
    if row.get("refine", sweep.fixed.get("refine")):
        cause = "The polish and the refinement make"
        fix = "polish=0 refine=false, or refinement.terms=auto"
    text = (
        f"{cause} the field worse{_in_rows(harmed, frame)}: for {name}, the median wavefront_error goes from "
        f"{plain(row['unpolished_wavefront_error'], 2)} to {plain(row['wavefront_error'], 2)} rad"
    )
    if sample.metric == "phase_error":
        text += f", and phase_error from {plain(row['unpolished_phase_error'], 2)} to {plain(row['phase_error'], 2)}"
    return [f"{text}. For the field pixel by pixel, try {fix}."]
