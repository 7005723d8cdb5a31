"""One stored run, computed again and drawn."""

import dataclasses
import logging
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from drapsweep.pipeline.analysis.names import method_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.api.printed import Printed
from drapsweep.pipeline.api.stored import Selection, select
from drapsweep.pipeline.config.compose.functions import Functions, by_group
from drapsweep.pipeline.config.parse.mappings import Overrides
from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.execution.stored_code import attachments_of
from drapsweep.pipeline.report.figures.pupils import plane_titles, run_figure
from drapsweep.pipeline.report.figures.style import NamedFigure, drawing, saved
from drapsweep.pipeline.report.tables.formats import Table, terminal
from drapsweep.pipeline.store.run_settings import SETTINGS, RunSettings
from drapsweep.pipeline.study.settings import ConditionSpec
from drapsweep.pipeline.study.variables import SCORES, Status
from drapsweep.pipeline.worker.trial import Trial
from drapsweep.solver.errors import InputError
from drapsweep.solver.phase.coefficients import phase_map
from drapsweep.solver.solve import Solution

log = logging.getLogger(__name__)

# Between unlike CPUs or back ends, rounding can move the scores of a noisy run that settles by this much.
_RELATIVE_ROUNDING = 1e-2
_ABSOLUTE_ROUNDING = 1e-6
_CHECKED = tuple(score for score in SCORES if score != "transforms")  # a line search may take another step
_LONGEST_STEM = 150  # characters of the figure's file name


@dataclass(frozen=True, repr=False, eq=False)
class Inspection(Printed):
    """One run, computed again. Of one that is stored as failed, there is only the text, which gives the reason.

    Attributes:
        matches: whether it gave the stored scores again, at least to rounding.
        stored: the scores in the store, by name.
        recomputed: those that it gave now.
        figure: the PNG, with a PDF beside it; None if there is no folder to write in.
    """

    matches: bool
    stored: dict[str, float]
    recomputed: dict[str, float]
    figure: Path | None


@dataclass(frozen=True)
class _Pick:
    """A run's place in a sample."""

    method: int
    condition: int
    place: int  # along the trials


def _worst(sample: Sample, selection: Selection) -> _Pick:
    """The finished run with the highest error; if none finished, one that failed."""
    if sample.done.any():
        index = np.nanargmax(sample.losses)
    elif sample.failed.any():
        index = sample.failed.argmax()
    else:
        typed = " ".join(map(str, selection.words.settings)) or "any keys"
        reason = "only its bound was computed" if sample.runs.unsolved.any() else "it is pending or skipped"
        raise InputError(f"{selection.source} has no finished run with {typed}: {reason}. Choose another.")
    if sample.done.sum() > 1:
        log.info(f"Of the {sample.done.sum():,} finished runs that match, this one has the highest phase error.")
    return _Pick(*map(int, np.unravel_index(index, sample.done.shape)))


def _verdict(stored: dict[str, float], recomputed: dict[str, float]) -> tuple[bool, str]:
    if recomputed == stored:
        return True, "It matches the store exactly."
    tolerances = {"rel_tol": _RELATIVE_ROUNDING, "abs_tol": _ABSOLUTE_ROUNDING}
    if all(math.isclose(recomputed[name], stored[name], **tolerances) for name in stored):
        return True, "It matches the store to rounding."
    return False, (
        "It differs from the store: the code, a file, the back end or a library has changed since, or the CPU. "
        "With noise, DR and the algorithms like it magnify a change of rounding alone."
    )


def _draw(trial: Trial, condition: ConditionSpec, solution: Solution, name: str, error: float, folder: Path) -> Path:
    instrument = trial.simulator.instrument
    images = trial.stack.problem.images
    titles = plane_titles(condition.diversity.parameters, len(images), condition.options.diversity_scale)
    smoothed = phase_map(instrument, solution.zernike)
    title = f"{name}: phase error {error:.3g}"
    stem = re.sub(r"[^\w=-]+", "_", f"inspect_{name}").strip("_")[:_LONGEST_STEM]
    with drawing():
        figure = run_figure(instrument, images, titles, solution.field, smoothed, trial.stack.truth.phase, title)
        saved(NamedFigure(stem, figure, ""), folder)
    return folder / f"{stem}.png"


def inspect_run(
    study: Overrides | xr.Dataset, overrides: Overrides = (), *, algorithms: Functions = None
) -> Inspection:
    """Compute one run again, check it against the store and draw it, as `drapsweep inspect` does.

    Args:
        study: as for `write_report`.
        overrides: `trial` and swept keys, as words or a mapping. Of several runs that match, the worst is taken.
            `output` is another folder for the figure.
        algorithms: as for `run_study`, if the run's algorithm was given so.

    Raises:
        StudyError: if a run that is stored as done now fails.
    """
    selection = select("inspect", study, overrides)
    runs = selection.runs
    sample = Sample.of(runs, "phase_error")
    pick = _worst(sample, selection)
    number = int(runs.dataset["trial"][pick.place])
    name = method_name(runs.sweep, sample.label(pick.method, pick.condition) | {"trial": number})

    def value_of(variable: str) -> object:
        return runs.cell(variable, pick.method, pick.condition, slice(pick.place, pick.place + 1))[0]

    if value_of("status") == Status.FAILED:
        return Inspection(f"{name} failed: {value_of('failure')}", False, {}, {}, None)
    scores = {score: float(value_of(score)) for score in _CHECKED if score in runs.dataset}  # type: ignore[arg-type]
    stored = {score: value for score, value in scores.items() if not math.isnan(value)}

    method, condition = runs.specs(pick.method, pick.condition)
    seed = RunSettings.read(str(value_of(SETTINGS))).get("seed")  # a join may have pooled several
    condition = dataclasses.replace(condition, options=dataclasses.replace(condition.options, seed=seed))
    folders = [*selection.words.config_dirs, *map(Path, runs.provenance.folders), Path.cwd()]
    attachments = attachments_of(method.choices | condition.choices, folders, by_group(algorithms, None))
    try:
        with threadpool_limits(1), np.errstate(all="ignore"):  # as on the workers, for the same bits
            trial = Trial(condition, number, runs.sweep.stored, attachments)
            recomputed, solution = trial.run(method, stored)
    except Exception as error:
        raise StudyError(
            f"{name} now fails ({type(error).__name__}: {error}): its code or files have changed since the study ran."
        ) from error

    matches, verdict = _verdict(stored, recomputed)
    if "fit_failed" in runs.dataset and value_of("fit_failed") == 1:
        verdict += " Its field is right, but the fit behind phase_error failed."
    rows = [[score, f"{stored[score]:.8g}", f"{recomputed[score]:.8g}"] for score in stored]
    table = Table(name, ["", "stored", "recomputed"], rows, 1, verdict)
    if selection.report_folder is None:
        log.warning(selection.why_no_files)
        return Inspection(terminal(table), matches, stored, recomputed, None)
    figure = _draw(trial, condition, solution, name, recomputed["phase_error"], selection.report_folder)
    return Inspection(f"{terminal(table)}\nFigure: {figure} and .pdf", matches, stored, recomputed, figure)
