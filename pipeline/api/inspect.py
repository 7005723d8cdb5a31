"""The `inspect` command, which computes one stored run again, compares it with the store and draws it."""

import dataclasses
import logging
import math
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from drapsweep.pipeline.analysis.display_names import method_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.api.result import CommandResult
from drapsweep.pipeline.api.selection import RunSelection, open_selection
from drapsweep.pipeline.config.compose.functions import Components, Functions, FunctionsByGroup, group_functions
from drapsweep.pipeline.config.parse.arguments import STUDY_FILE
from drapsweep.pipeline.config.parse.python_arguments import Overrides
from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.execution.stored_code import load_attachments
from drapsweep.pipeline.paths import path_text, shell_path
from drapsweep.pipeline.report.figures.pupils import plane_titles, plot_run
from drapsweep.pipeline.report.figures.saving import save_figure
from drapsweep.pipeline.report.figures.style import NamedFigure, figure_style
from drapsweep.pipeline.report.tables.formats import Table, to_terminal
from drapsweep.pipeline.store.run_settings import SETTINGS, RunSettings
from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.named_files import USER_FILES, archived_folders, archived_name
from drapsweep.pipeline.study.settings import ConditionSpec, code_parts
from drapsweep.pipeline.study.variables import SCORES, Status
from drapsweep.pipeline.worker.components import Attachments
from drapsweep.pipeline.worker.trial import Trial
from drapsweep.solver.arrays import ComplexArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.phase.coefficients import phase_map
from drapsweep.solver.phase.modes import get_mode_fit
from drapsweep.solver.solve import Solution

log = logging.getLogger(__name__)

# On another CPU or back end, rounding alone can change the scores of a noisy run that converges by this much.
_RELATIVE_ROUNDING = 1e-2
_ABSOLUTE_ROUNDING = 1e-6
# The cost is not compared, because rounding can make a line search take another step.
_COMPARED_SCORES = tuple(score for score in SCORES if score != "transforms")
_MAX_STEM_LENGTH = 150  # the most characters in the figure's file name, without its suffix


@dataclass(frozen=True, repr=False, eq=False)
class Inspection(CommandResult):
    """The result of computing one stored run again.

    A run that is stored as failed is not computed again. Its result has only the text, which gives the reason for the
    failure, and `matches` is False.

    Attributes:
        matches: whether the new scores equal the stored ones, at least to within rounding.
        stored: the scores in the store, by name.
        recomputed: the new scores, by name.
        figure: the path of the PNG file, which has a PDF beside it. It is None if there is no folder to write in.
        field: the estimated pupil field, N × N and complex. Its piston is arbitrary. If the problem has a twin image
            or a shift, it is aligned to the truth, as it is for the scores. It is None for a failed run.
        truth: the true pupil field, N × N and complex. It is None for a failed run.
    """

    matches: bool
    stored: dict[str, float]
    recomputed: dict[str, float]
    figure: Path | None
    field: ComplexArray | None = None
    truth: ComplexArray | None = None


@dataclass(frozen=True)
class _RunIndex:
    """The indices of one run in a sample's arrays, which are methods × conditions × trials."""

    method: int
    condition: int
    trial_index: int  # an index into the selected trials, which may differ from the trial's number


def _find_worst_run(sample: Sample, selection: RunSelection) -> _RunIndex:
    """Return the finished run with the highest error, or a failed run if none has finished."""
    if sample.done.any():
        index = np.nanargmax(sample.losses)
    elif sample.failed.any():
        index = sample.failed.argmax()
    else:
        given_keys = " ".join(map(str, selection.arguments.settings)) or "any keys"
        reason = "only the bound was computed" if sample.runs.unsolved.any() else "the runs are pending or skipped"
        raise InputError(f"{selection.source} has no finished run with {given_keys}: {reason}. Choose another run.")
    if sample.done.sum() > 1:
        log.info(f"Of the {sample.done.sum():,} finished runs that match, this one has the highest phase error.")
    return _RunIndex(*map(int, np.unravel_index(index, sample.done.shape)))


def _compare_scores(stored: dict[str, float], recomputed: dict[str, float]) -> tuple[bool, str]:
    """Return whether the new scores match the stored ones, and a message that says so."""
    if recomputed == stored:
        return True, "The recomputed run matches the store exactly."
    tolerances = {"rel_tol": _RELATIVE_ROUNDING, "abs_tol": _ABSOLUTE_ROUNDING}
    if all(math.isclose(recomputed[name], stored[name], **tolerances) for name in stored):
        return True, "The recomputed run matches the store to within rounding."
    return False, (
        "The recomputed run differs from the store. The code, a file, the back end, a library or the CPU has changed "
        "since the study ran. With noise, DR and similar algorithms magnify even a change in rounding."
    )


def _save_run_figure(
    trial: Trial, condition: ConditionSpec, solution: Solution, name: str, error: float, folder: Path
) -> Path:
    """Save the run's figure in the folder as PNG and PDF, and return the path of the PNG."""
    instrument = trial.stack.problem.instrument
    images = trial.stack.problem.images
    titles = plane_titles(condition.diversity.parameters, len(images), condition.options.diversity_scale)
    smoothed = phase_map(instrument, solution.coefficients, get_mode_fit(instrument, solution.basis))
    title = f"{name}: phase error {error:.3g}"
    stem = re.sub(r"[^\w=-]+", "_", f"inspect_{name}").strip("_")[:_MAX_STEM_LENGTH]
    with figure_style():
        figure = plot_run(instrument, images, titles, solution.field, smoothed, trial.stack.truth.phase, title)
        save_figure(NamedFigure(stem, figure, ""), folder)
    return folder / f"{stem}.png"


def _check_code_is_named(
    selection: RunSelection, choices: Mapping[str, Choice], functions: FunctionsByGroup, folders: list[Path]
) -> None:
    """Raise InputError if a run of an archive needs code that the command has not named, and so may not trust."""
    for group, choice in code_parts(choices):
        is_named = choice.name in functions[group] if choice.is_from_python else selection.arguments.config_dirs
        if choice.is_built_in or is_named:
            continue
        fix = "unzip the archive, and inspect that folder"
        if folders and selection.origin and choice.is_from_python:
            repeat = shlex.join([path_text(selection.origin / STUDY_FILE), "output=repeat"])
            fix = f"repeat the study with `drapsweep run {repeat}`, and inspect that"
        elif folders:
            fix = "add " + " ".join(f"--config-dir {shell_path(folder)}" for folder in folders)
        raise InputError(
            f"This run needs the code of {group}={choice.name}, and inspect does not run an archive's code unless you "
            f"ask for it. If you trust the code in the archive's {USER_FILES}, {fix}."
        )


def _load_code(selection: RunSelection, choices: Mapping[str, Choice], functions: FunctionsByGroup) -> Attachments:
    """Load the user's code and data files that a run needs."""
    provenance = selection.runs.provenance
    fingerprints = selection.runs.sweep.fingerprints
    named = selection.arguments.config_dirs
    if not provenance.is_archived:
        return load_attachments(choices, [*named, *map(Path, provenance.folders), Path.cwd()], functions, fingerprints)
    folders = archived_folders(selection.origin) if selection.origin else []
    _check_code_is_named(selection, choices, functions, folders)
    if not (folders or named) and any(each.parameters.get("file") for each in choices.values()):
        raise InputError(f"This run needs a map from the archive: unzip {selection.source}, and inspect that folder.")
    # Naming a folder of one's own is no consent to the archive's code, so its folders then serve for nothing.
    return load_attachments(choices, named or folders, functions, fingerprints, archived_name)


def inspect_run(
    study: Overrides | xr.Dataset,
    overrides: Overrides = (),
    *,
    algorithms: Functions = None,
    components: Components = None,
) -> Inspection:
    """Compute one run again, check it against the store and draw it, as `drapsweep inspect` does.

    Args:
        study: the study, in any form that `write_report` takes.
        overrides: `trial` and the values of swept keys, as command-line arguments or a mapping. If several runs
            match, the worst one is taken. `output` names another folder for the figure.
        algorithms: your own algorithms, as for `run_study`. They are needed if the run's algorithm was given that way.
        components: your own functions for other groups, as for `run_study`.

    Raises:
        StudyError: if a run that is stored as done now fails.
    """
    selection = open_selection("inspect", study, overrides)
    runs = selection.runs
    sample = Sample.from_runs(runs, "phase_error")
    worst = _find_worst_run(sample, selection)
    trial_number = int(runs.dataset["trial"][worst.trial_index])
    name = method_name(runs.sweep, sample.label(worst.method, worst.condition) | {"trial": trial_number})

    def read_value(variable: str) -> object:
        one_trial = slice(worst.trial_index, worst.trial_index + 1)
        return runs.read_cell(variable, worst.method, worst.condition, one_trial)[0]

    if read_value("status") == Status.FAILED:
        return Inspection(f"{name} failed: {read_value('failure')}", False, {}, {}, None)
    scores = {score: float(read_value(score)) for score in _COMPARED_SCORES if score in runs.dataset}  # type: ignore[arg-type]
    stored = {score: value for score, value in scores.items() if not math.isnan(value)}

    method, condition = runs.specs(worst.method, worst.condition)
    # Use this run's own seed, because a joined dataset may hold runs with different seeds.
    seed = RunSettings.from_json(str(read_value(SETTINGS))).get("seed")
    condition = dataclasses.replace(condition, options=dataclasses.replace(condition.options, seed=seed))
    attachments = _load_code(
        selection, method.choices | condition.choices, group_functions(algorithms, None, components)
    )
    try:
        # The workers solve with these settings, so the result is the same bit for bit.
        with threadpool_limits(1), np.errstate(all="ignore"):
            trial = Trial(condition, trial_number, runs.sweep.storage_options, attachments)
            recomputed, solution = trial.run(method, stored)
    except Exception as error:
        raise StudyError(
            f"{name} now fails ({type(error).__name__}: {error}). Its code or files have changed since the study ran."
        ) from error

    matches, message = _compare_scores(stored, recomputed)
    if "fit_failed" in runs.dataset and read_value("fit_failed") == 1:
        message += " The retrieved field is right, but the Zernike fit behind phase_error failed."
    rows = [[score, f"{stored[score]:.8g}", f"{recomputed[score]:.8g}"] for score in stored]
    table = Table(name, ["", "stored", "recomputed"], rows, 1, message)
    fields = np.array(solution.field, complex), trial.stack.truth.field
    if selection.report_folder is None:
        log.warning(selection.no_files_warning)
        return Inspection(to_terminal(table), matches, stored, recomputed, None, *fields)
    figure = _save_run_figure(trial, condition, solution, name, recomputed["phase_error"], selection.report_folder)
    return Inspection(f"{to_terminal(table)}\nFigure: {figure} and .pdf", matches, stored, recomputed, figure, *fields)
