"""The keys that ask a question of a sweep: `stop`, `tune` and `bound_only`. What they imply, and what they rule out."""

import dataclasses

from drapsweep.pipeline.commands import ReportOptions
from drapsweep.pipeline.config.compose.merged_config import Layer, MergedConfig
from drapsweep.pipeline.config.parse.assignments import Assignment
from drapsweep.pipeline.config.parse.coercion import coerce
from drapsweep.pipeline.config.parse.notes import log
from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.settings import Choice, StudyOptions
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import format_value
from drapsweep.pipeline.study.variables import BOUND_ADVICE, REPEATABLE
from drapsweep.pipeline.worker.components import Attachments, build
from drapsweep.solver.errors import InputError

BOUND = "bound"


def implied(given: MergedConfig, command: str) -> Layer:
    """The defaults of a study of the bound, which whatever the user gives replaces."""
    values: dict[str, object] = {}
    if command == "tune" and format_value(given.get("tune.metric").value).lower() == BOUND:
        values = {"bound_only": True, "tune.diversity": True}
        if "noise.snr_db" not in given:  # which asks for the paper's noise
            values["noise"] = "camera"
    bound_only = given.get("bound_only", False)
    with bound_only.located():
        if values or (not bound_only.swept and coerce(bound_only.key, bound_only.value, bool)):
            values |= {BOUND: True, "report.metric": BOUND}
    return [Assignment(key, value) for key, value in values.items()]


def with_metrics(options: StudyOptions, sweep: Sweep, command: str) -> StudyOptions:
    """A rule stops on the table's metric, and the report of a search compares on what was searched for."""
    if options.stop.is_on:
        metric = options.stop.metric or options.report_metric or ReportOptions.metric
        stop = dataclasses.replace(options.stop, metric=metric)
        return dataclasses.replace(options, stop=stop, report_metric=options.report_metric or metric)
    if command == "tune" and sweep.intervals:
        return dataclasses.replace(options, report_metric=options.report_metric or options.tune.metric)
    return options


def _check_stop(options: StudyOptions, sweep: Sweep, given: MergedConfig, command: str) -> None:
    stop = options.stop
    if "stop.margin" in given and not stop.settled and "stop.settled" not in given:
        log.warning(f"{given.get('stop.margin')} has no effect without stop.settled=true.")
    if not stop.is_on:
        return
    rule = given.get("stop.settled" if stop.settled else "stop.mcse")
    if command == "tune":
        off = "stop.settled=false" if stop.settled else "stop.mcse=null"
        raise InputError(f"{rule} is for drapsweep run: tune has its race to stop it. Leave it out, or write {off}.")
    if stop.metric not in (*REPEATABLE, *sweep.metrics):
        raise InputError(
            f"{rule} cannot stop on report.metric={stop.metric}, which differs each time that a run is repeated: "
            "give another as stop.metric, such as transforms."
        )
    if stop.settled and len(sweep.cells) == len(sweep.cells.conditions):
        raise InputError(
            f"{rule} has only one method in each condition, and so nothing to settle: sweep some, as in "
            "algorithm=raar,drap. For one method, use stop.mcse=0.02; for diversity sets, drapsweep tune."
        )
    if sweep.trials <= stop.first_round:
        log.warning(
            f"With trials={sweep.trials} nothing stops early: that is the cap, and the first look comes after "
            f"stop.first_round={stop.first_round}."
        )


def _check_first_trial(options: StudyOptions, given: MergedConfig, command: str) -> None:
    if options.first_trial and (command == "tune" or options.stop.is_on):
        what = "tune" if command == "tune" else "A study that stops itself"
        raise InputError(
            f"{what} decides on all the trials so far, so it cannot be split with {given.get('first_trial')}. "
            "Leave that out, or run a fixed number of trials."
        )


def _check_intervals(sweep: Sweep, command: str) -> None:
    """Refuse to tune an interval whose key no run depends on. A study that only samples it gets a warning."""
    if not sweep.intervals:
        return
    sweep = sweep.without_interval_filters()
    for key, span in sweep.intervals.items():
        if sweep.depends_on(key):
            continue
        cause = "exclude leaves out every run that has that key. Leave out the interval, or change exclude"
        if not dataclasses.replace(sweep, excluded=()).depends_on(key):
            other, _ = keys.KEYS[key].key.idle_while or ("", ())
            cause = (
                f"{key} is not used with {other}={','.join(map(format_value, sweep.values(other)))}. Leave out the "
                f"interval, or change {other}"
            )
        message = f"{key}={span} has no effect on any run: {cause}."
        if command == "tune":
            raise InputError(message)
        log.warning(message)


def _check_bound_only(sweep: Sweep, metrics: dict[str, str | None], command: str) -> None:
    others = [f"{key}={metric}" for key, metric in metrics.items() if metric not in (None, BOUND)]
    others += [f"metrics={name}" for name in sweep.metrics]
    if command == "tune":  # all methods have the same bound, so a race would name a winner by chance
        others += [f"a sweep of {key}" for key in sweep.method_axes]
    if sweep.stored.spectral_gap:
        others.append("spectral_gap=true")
    if not sweep.stored.bound:
        others.append("bound=false")
    if others:
        raise InputError(
            f"A study of the bound alone (tune.metric=bound or bound_only=true) solves nothing, so {others[0]} has no "
            "use in it: leave that out."
        )


def _noises(sweep: Sweep) -> dict[str, Choice]:
    return {each.noise.name: each.noise for each in sweep.cells.conditions}


def _undescribed_noises(sweep: Sweep, attachments: Attachments) -> list[str]:
    """Return the users' noise models that do not tell the bound how large their noise is."""
    if not sweep.own_choices("noise"):
        return []
    return [
        f"noise={name}" for name, each in _noises(sweep).items() if not hasattr(build(each, attachments), "describe")
    ]


def _check_noise(sweep: Sweep, attachments: Attachments) -> None:
    """Refuse to compare bounds under a noise that has none."""
    if undescribed := _undescribed_noises(sweep, attachments):
        raise InputError(f"{listed(undescribed)} gives no Cramér–Rao bound to compare. {BOUND_ADVICE}")
    noises = _noises(sweep)
    for name, noise in noises.items():
        if noise.function == "NoNoise":
            raise InputError(f"noise={name} gives no Cramér–Rao bound to compare: take noise=camera.")
    if any(noise.function == "PaperNoise" for noise in noises.values()) or "image" in sweep.values("noise.budget"):
        log.warning(
            "This noise is set image by image, so diversity sets need not have the same total of photons. "
            "With noise=camera noise.budget=stack they do."
        )


def check_questions(
    options: StudyOptions, sweep: Sweep, attachments: Attachments, given: MergedConfig, command: str
) -> None:
    _check_stop(options, sweep, given, command)
    _check_first_trial(options, given, command)
    _check_intervals(sweep, command)
    if options.fill_only and command == "tune":
        raise InputError("fill_only=true starts no new run, so nothing can be raced. Leave it out, or write fill=true.")
    metrics = {"stop.metric": options.stop.metric, "report.metric": options.report_metric}
    if command == "tune":
        metrics = {"tune.metric": options.tune.metric} | metrics
        if options.tune.runs is not None and not sweep.is_searched:
            log.warning(
                f"{given.get('tune.runs')} has no effect: it limits a search, and the candidates here are listed."
            )
    if not sweep.solves:
        _check_bound_only(sweep, metrics, command)
    if BOUND in metrics.values():
        if not sweep.stored.bound:
            key = next(key for key, metric in metrics.items() if metric == BOUND and key in given)
            raise InputError(f"{key}=bound needs the bound to be stored: add bound=true.")
        _check_noise(sweep, attachments)
    elif sweep.stored.bound and (undescribed := _undescribed_noises(sweep, attachments)):
        log.warning(f"With {listed(undescribed)}, the bound will be blank. {BOUND_ADVICE}")
