"""drapsweep inspect."""

import math
import re
from pathlib import Path

import numpy as np

from drapsweep.pipeline.cli import DONE, FAILED
from drapsweep.pipeline.cli.arguments import path_and_keys
from drapsweep.pipeline.execution.replay import attachments_of
from drapsweep.pipeline.messages import say
from drapsweep.pipeline.report.pupils import plane_titles, run_figure
from drapsweep.pipeline.report.style import Plate, drawing, saved
from drapsweep.pipeline.store.dataset import open_dataset
from drapsweep.pipeline.store.folder import find_store
from drapsweep.pipeline.summary.formats import Table, terminal
from drapsweep.pipeline.summary.names import label_name
from drapsweep.pipeline.summary.runs import Runs
from drapsweep.pipeline.summary.selection import selected
from drapsweep.pipeline.variables import SCORES
from drapsweep.pipeline.worker.trial import Trial
from drapsweep.solver.errors import InputError


def main(words: list[str]) -> int:
    folder, keys = path_and_keys("inspect", words)
    config_dirs = [Path(keys.pop("config-dir")).expanduser()] if "config-dir" in keys else []
    runs = Runs(selected(open_dataset(folder, load=False), keys))
    sample = runs.sample("phase_error")
    if not (sample.done | sample.failed).any():
        raise InputError(
            f"{folder} has no finished run with {' '.join(words[1:]) or 'any keys'}: it is pending or skipped. "
            "Choose another."
        )
    worst = np.nanargmax(sample.values) if sample.done.any() else sample.failed.argmax()
    method, condition, place = map(int, np.unravel_index(worst, sample.done.shape))
    number = int(runs.dataset["trial"][place])
    name = label_name(
        {"algorithm": runs.sweep.fixed.get("algorithm")}
        | runs.methods[method]
        | runs.conditions[condition]
        | {"trial": number}
    )
    stored = {key: runs.cell(key, method, condition, slice(place, place + 1))[0] for key in (*SCORES, "failure")}
    if stored["failure"]:
        print(f"{name} failed: {stored['failure']}")
        return FAILED
    if sample.done.sum() > 1:
        say(f"Of the {sample.done.sum():,} finished runs that match, this one has the highest phase error.")
    settings, circumstances = runs.method_settings[method], runs.condition_settings[condition]
    attachments = attachments_of(runs.dataset.attrs, settings | circumstances, config_dirs)
    try:
        trial = Trial(circumstances, number, runs.sweep.stored | {"spectral_gap": False, "bound": False}, attachments)
        record, field = trial.run(settings)
    except Exception as error:
        say(f"{name} now fails ({type(error).__name__}: {error}): its code or files have changed since the study ran.")
        return FAILED
    equal = all(record[key] == stored[key] for key in SCORES)
    close = all(math.isclose(record[key], stored[key], rel_tol=1e-2, abs_tol=1e-6) for key in SCORES)
    if equal:
        verdict = "It matches the store exactly."
    elif close:
        verdict = "It matches the store to rounding."
    else:
        verdict = "It differs from the store: the code, a file, the back end or a library has changed since."
    rows = [[key, f"{stored[key]:.8g}", f"{record[key]:.8g}"] for key in SCORES]
    print(terminal(Table(name, ["", "stored", "recomputed"], rows, 1, verdict)))
    images, stem = trial.stack.problem.images, re.sub(r"[^\w=-]+", "_", f"inspect_{name}").strip("_")[:150]
    report = find_store(folder).parent / "report"
    with drawing():
        titles, smoothed = (
            plane_titles(circumstances["diversity"], len(images)),
            trial.instrument.phase_map(record["zernike"]),
        )
        figure = run_figure(
            trial.instrument,
            images,
            titles,
            field,
            smoothed,
            trial.stack.truth.phase,
            f"{name}: phase error {record['phase_error']:.3g}",
        )
        saved(Plate(stem, figure, ""), report)
    print(f"Figure: {report / stem}.png and .pdf")
    return DONE if close else FAILED
