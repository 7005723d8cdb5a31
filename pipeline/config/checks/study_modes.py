"""The defaults and the checks for studies that stop themselves, tune a method, find a limit or only a bound.

The keys of those modes are `stop.*`, `tune.*`, `find.*` and `bound_only`. A *method* is an algorithm with its
parameters, a *condition* is what the images are made from, and a *cell* is one method under one condition. The *bound*
is the Cramér–Rao lower bound on the error. It depends on no method, so it needs no solver.
"""

import dataclasses

from drapsweep.pipeline.config.compose.merged_config import Layer, MergedConfig
from drapsweep.pipeline.config.parse.assignments import Assignment, coerce_values
from drapsweep.pipeline.config.parse.coercion import coerce
from drapsweep.pipeline.config.parse.config_log import log
from drapsweep.pipeline.config.parse.quantities import parse_quantity
from drapsweep.pipeline.messages import format_list
from drapsweep.pipeline.report_options import ReportOptions
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.effects import INSTRUMENT
from drapsweep.pipeline.study.settings import COST_TO_THRESHOLD, SEARCH_COMMANDS, StudyOptions
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.units import (
    NANOMETRES,
    RADIANS,
    WAVELENGTH,
    convert_at_one_wavelength,
    explain_conversion,
    unit_in,
    with_unit,
)
from drapsweep.pipeline.study.values import format_value, is_interpolated
from drapsweep.pipeline.study.variables import (
    BOUND_ADVICE,
    BOUNDS,
    REPEATABLE,
    VARIABLES,
    check_threshold_unit,
    is_phase,
)
from drapsweep.pipeline.worker.components import Attachments, build_choice
from drapsweep.solver.errors import InputError, check_number

BOUND = "bound"
WAVEFRONT_ERROR = "wavefront_error"
_SHARES = (0.001, 0.999)  # the least and the greatest value of `success`


def _is_ever_true(given: MergedConfig, key: str) -> bool:
    if key not in given or is_interpolated(given.get(key).value):
        return False
    with given.get(key).locate_errors():
        return any(coerce_values(given.get(key), bool))


def implied_defaults(given: MergedConfig, command: str) -> Layer:
    """Return the defaults that the user's keys imply, as bound_only=true implies bound=true. Their own keys win."""
    values: dict[str, object] = {}
    tuned = format_value(given.get("tune.metric").value).lower()
    if command == "tune" and tuned in BOUNDS.values():
        values = {"bound_only": True, "tune.diversity": True}
        if "noise.snr_db" not in given:  # giving noise.snr_db asks for the paper's noise model
            values["noise"] = "camera"
    bound_only = given.get("bound_only", False)
    with bound_only.locate_errors():
        if values or (not bound_only.swept and coerce(bound_only.key, bound_only.value, bool)):
            values |= {BOUND: True, "report.metric": BOUND}
    with given.get("threshold").locate_errors():
        has_unit = unit_in(parse_quantity("threshold", format_value(given.get("threshold").value)))
    if command == "tune" and tuned in BOUNDS.values():
        values["report.metric"] = tuned
    elif values and (has_unit or given.get("report.unit").value):
        values["report.metric"] = BOUNDS[WAVEFRONT_ERROR]
    elif has_unit:
        values["report.metric"] = WAVEFRONT_ERROR
    if _is_ever_true(given, INSTRUMENT):
        values["refine"] = True
    return [Assignment(key, value) for key, value in values.items()]


def fill_in_metrics(options: StudyOptions, sweep: Sweep, command: str) -> StudyOptions:
    """Return the options with the stopping rule's metric, and the report's metric and unit, filled in if not given.

    A stopping rule and the report each default to the other's metric. The report of a search over intervals defaults to
    tune.metric. The cost to reach a threshold needs an error to hold against it, which is the report's usual metric.
    """
    options = dataclasses.replace(options, report_unit=options.report_unit or unit_in(options.threshold) or None)
    if options.stop.is_on:
        metric = options.stop.metric or options.report_metric or ReportOptions.metric
        stop = dataclasses.replace(options.stop, metric=metric)
        return dataclasses.replace(options, stop=stop, report_metric=options.report_metric or metric)
    if command == "find" or (command == "tune" and options.tune.is_on_cost(sweep.metrics)):
        return dataclasses.replace(options, report_metric=options.report_metric or ReportOptions.metric)
    if command == "tune" and sweep.intervals:
        return dataclasses.replace(options, report_metric=options.report_metric or options.tune.metric)
    return options


def _check_stop(options: StudyOptions, sweep: Sweep, given: MergedConfig, command: str) -> None:
    """Raise InputError if the stopping rule cannot work in this study, and warn about settings that have no effect."""
    stop = options.stop
    if "stop.margin" in given and not stop.settled and "stop.settled" not in given:
        log.warning(f"{given.get('stop.margin')} has no effect without stop.settled=true.")
    if not stop.is_on:
        return
    rule = given.get("stop.settled" if stop.settled else "stop.mcse")
    if command in SEARCH_COMMANDS:
        off = "stop.settled=false" if stop.settled else "stop.mcse=null"
        raise InputError(
            f"{rule} applies only to drapsweep run, because {command} decides by itself when to stop. Leave it out, "
            f"or write {off}."
        )
    if stop.metric not in (*REPEATABLE, *sweep.metrics):
        raise InputError(
            f"{rule} cannot stop on report.metric={stop.metric}, because that metric differs each time that a run is "
            "repeated. Give a repeatable metric as stop.metric, such as transforms."
        )
    if stop.settled and len(sweep.cells) == len(sweep.cells.conditions):
        raise InputError(
            f"{rule} compares methods, but this study has only one method in each condition. Sweep several methods, as "
            "in algorithm=raar,drap. For one method, use stop.mcse=0.02. To compare diversity sets, use drapsweep tune."
        )
    if sweep.trials <= stop.first_round:
        log.warning(
            f"With trials={sweep.trials} nothing stops early. That is the maximum number of trials, and the stopping "
            f"rule is first checked after stop.first_round={stop.first_round} trials."
        )


def _check_first_trial(options: StudyOptions, given: MergedConfig, command: str) -> None:
    """Raise InputError if first_trial is set for a search or with a stopping rule, which need all the trials."""
    if options.first_trial and (command in SEARCH_COMMANDS or options.stop.is_on):
        subject = command if command in SEARCH_COMMANDS else "A study that stops itself"
        raise InputError(
            f"{subject} bases its decisions on all the trials so far, so it cannot be split with "
            f"{given.get('first_trial')}. Leave first_trial out, or run a fixed number of trials."
        )


def _check_intervals(sweep: Sweep, command: str) -> None:
    """Raise InputError if a search has an interval for a key that affects no run. For other commands, only warn."""
    if not sweep.intervals:
        return
    sweep = sweep.without_interval_filters()
    for key, span in sweep.intervals.items():
        if sweep.depends_on(key):
            continue
        cause = "exclude leaves out every run that has that key. Leave out the interval, or change exclude"
        if not dataclasses.replace(sweep, excluded=()).depends_on(key):
            other, values = keys.KEYS[key].key.unused_while or ("algorithm", ())
            if not all(value in values for value in sweep.values(other)):
                other = "algorithm"
            cause = (
                f"{key} is not used with {other}={','.join(map(format_value, sweep.values(other)))}. Leave out the "
                f"interval, or change {other}"
            )
        message = f"{key}={span} has no effect on any run: {cause}."
        if command in SEARCH_COMMANDS:
            raise InputError(message)
        log.warning(message)


def _check_find(options: StudyOptions, sweep: Sweep, given: MergedConfig) -> None:
    """Raise InputError unless the study has one interval to search, and a threshold on a repeatable metric."""
    if not sweep.intervals:
        raise InputError(
            "find needs one key to search. Give it as an interval, as in noise=camera "
            "'noise.photons=interval(1e3,1e8)'."
        )
    if len(sweep.intervals) > 1:
        raise InputError(
            f"find searches one key, but {format_list(list(sweep.intervals))} are intervals. Keep one, and give the "
            "others a value or a list of values."
        )
    if (key := next(iter(sweep.intervals))).endswith("seed"):
        raise InputError(f"find cannot search {key}, whose values have no order: give another key as the interval.")
    if sweep.sample:
        raise InputError(f"{given.get('sample')} has no use, because find chooses its own points: leave it out.")
    if not _SHARES[0] <= options.success <= _SHARES[1]:
        raise InputError(
            f"{given.get('success')} cannot be used: give a share from {_SHARES[0]} to {_SHARES[1]}, such as 0.95."
        )
    if options.threshold is None:
        raise InputError(
            f"find needs the value that a run must reach. Add one, such as threshold=10nm for the wavefront error, or "
            f"a plain number for report.metric={options.report_metric}."
        )
    if options.report_metric not in (*REPEATABLE, *sweep.metrics):
        raise InputError(
            f"find cannot use report.metric={options.report_metric}, because that metric differs each time that a run "
            "is repeated. Give a repeatable one, such as transforms."
        )
    if "trials" in given and not given.get("trials").location:
        log.warning(f"{given.get('trials')} has no effect on find. The key find.runs sets the runs for each limit.")


def _check_separately(sweep: Sweep, given: MergedConfig) -> None:
    """Raise InputError unless the study has several algorithms for tune.separately to compare."""
    names = {method.algorithm.name for method in sweep.without_interval_filters().cells.methods}
    if len(names) < 2:
        raise InputError(
            f"{given.get('tune.separately')} compares algorithms, but this study has only {format_list(list(names))}. "
            "List several, as in algorithm=raar,drap, or leave tune.separately out."
        )


def _longest_run(sweep: Sweep) -> int:
    """Return the most iterations that any run of the study can take, including the polish."""
    longest = max(method.history_length for method in sweep.cells.methods) - 1
    # Before a search, the sweep has only one point of each interval.
    lengths = [key for key in ("iterations", "polish", "budget") if key in sweep.intervals and sweep.is_searched]
    return longest + sum(int(sweep.intervals[key].high) - min(sweep.values(key)) for key in lengths)


def _check_cost_to_threshold(options: StudyOptions, sweep: Sweep) -> None:
    """Raise InputError unless the runs will have the history from which the cost to reach the threshold is found."""
    subject = f"tune.metric={COST_TO_THRESHOLD}"
    error = options.report_metric
    history = VARIABLES.get(f"{error}_history")
    if history is None or error == "transforms":
        raise InputError(
            f"{subject} needs an error that is recorded while a run goes on, and report.metric={error} is not one. "
            "Give report.metric=phase_error, field_error or residual, or wavefront_error with a budget."
        )
    if options.threshold is None:
        raise InputError(f"{subject} needs the value that {error} must fall below. Add one, such as threshold=0.1.")
    if error == "wavefront_error" and None in sweep.values("budget"):
        raise InputError(
            f"{subject} needs report.metric={error} at every iteration, which is recorded only under a budget. Add "
            "one, such as budget=200, or give report.metric=field_error."
        )
    stride = sweep.storage_options.history_stride
    if error == "phase_error" and stride != 1 and not 0 < stride < _longest_run(sweep.without_interval_filters()):
        raise InputError(
            f"{subject} cannot tell when a run reaches the threshold, because with history.stride={stride} no phase "
            "error is recorded between a run's start and its end. Give history.stride=1, or report.metric=field_error, "
            "which is recorded at every iteration."
        )


def _check_threshold(options: StudyOptions, sweep: Sweep) -> None:
    """Raise InputError if the threshold or `report.unit` does not suit the metric or the optics."""
    unit = options.report_unit or RADIANS
    if unit == NANOMETRES:
        sweep.check_wavelength("A phase in nm")
    if options.threshold is None:
        return
    metric = options.report_metric or ReportOptions.metric
    if metric not in sweep.metrics:  # only a user's metric can be 0 or negative
        with explain_conversion({"threshold": options.threshold} if unit_in(options.threshold) else {}, lambda _: ""):
            check_number("threshold", options.threshold, above=0)
    check_threshold_unit(options.threshold, metric)
    if is_phase(metric):
        span = sweep.intervals.get(WAVELENGTH)
        convert_at_one_wavelength(options.threshold, unit, list(span.ends) if span else sweep.values(WAVELENGTH))
    warn_of_plain_threshold(options.threshold, metric, unit)


def warn_of_plain_threshold(threshold: float, metric: str, unit: str) -> None:
    """Warn that a threshold without a unit is not in the tables' unit, if it could be taken for that."""
    if not unit_in(threshold) and unit != RADIANS and (is_phase(metric) or metric == ReportOptions.metric):
        meaning = "in radians" if is_phase(metric) else "on the relative phase error"
        log.warning(
            f"threshold={format_value(threshold)} is {meaning}. If you meant {unit}, write "
            f"threshold={with_unit(threshold, unit)}."
        )


def _check_bound_only(sweep: Sweep, metrics: dict[str, str | None], command: str) -> None:
    """Raise InputError if a study of the bound alone also asks for something that needs a solve, or sets bound=false.

    `metrics` holds the metric that each key, such as report.metric, asks for.
    """
    conflicts = [f"{key}={metric}" for key, metric in metrics.items() if metric not in (None, *BOUNDS.values())]
    conflicts += [f"metrics={name}" for name in sweep.metrics]
    if command == "tune":  # all methods have the same bound, so tune would name a winner by chance
        conflicts += [f"a sweep of {key}" for key in sweep.method_axes]
    if sweep.storage_options.spectral_gap:
        conflicts.append("spectral_gap=true")
    if sweep.storage_options.keep_fields:
        conflicts.append("keep_fields=true")
    if not sweep.storage_options.bound:
        conflicts.append("bound=false")
    if conflicts:
        raise InputError(
            "A study of the Cramér–Rao bound alone (tune.metric=bound or bound_only=true) solves nothing, so it "
            f"cannot use {conflicts[0]}. Leave that out."
        )


def _noise_models(sweep: Sweep) -> dict[str, Choice]:
    return {each.noise.name: each.noise for each in sweep.cells.conditions}


def _undescribed_noises(sweep: Sweep, attachments: Attachments) -> list[str]:
    """Return "noise=NAME" for each of the user's noise models that has no `describe` method, which the bound needs."""
    if not sweep.user_choices("noise"):
        return []
    return [
        f"noise={name}"
        for name, each in _noise_models(sweep).items()
        if not hasattr(build_choice(each, attachments), "describe")
    ]


def _check_noise(sweep: Sweep, attachments: Attachments) -> None:
    """Raise InputError if a noise model has no bound. Warn if diversity sets may get unequal numbers of photons."""
    if undescribed := _undescribed_noises(sweep, attachments):
        raise InputError(f"{format_list(undescribed)} gives no Cramér–Rao bound to compare. {BOUND_ADVICE}")
    noises = _noise_models(sweep)
    for name, noise in noises.items():
        if noise.function == "NoNoise":
            raise InputError(f"noise={name} gives no Cramér–Rao bound to compare: take noise=camera.")
    if any(noise.function == "PaperNoise" for noise in noises.values()) or "image" in sweep.values("noise.budget"):
        log.warning(
            "This noise model sets the light level image by image, so the diversity sets may get different total "
            "numbers of photons. To give them the same total, use noise=camera noise.budget=stack."
        )


def check_study_modes(
    options: StudyOptions, sweep: Sweep, attachments: Attachments, given: MergedConfig, command: str
) -> None:
    """Raise InputError if the keys for stopping, tuning or the bound conflict with the study. Warn of unused ones."""
    _check_stop(options, sweep, given, command)
    _check_first_trial(options, given, command)
    _check_intervals(sweep, command)
    if (
        True in sweep.values(INSTRUMENT)
        and sweep.solves
        and not sweep.without_interval_filters().depends_on(INSTRUMENT)
    ):
        raise InputError(
            f"{INSTRUMENT}=true has no effect with {given.get('refine').text_with_location}. Add refine=true, and "
            "refinement.terms=auto for the fit that drapsweep retrieve makes."
        )
    if options.fill_only and command in SEARCH_COMMANDS:
        raise InputError(f"fill_only=true starts no new run, which {command} needs. Leave it out, or write fill=true.")
    if command == "find":
        _check_find(options, sweep, given)
    metrics = {"stop.metric": options.stop.metric, "report.metric": options.report_metric}
    if command == "tune":
        metrics = {"tune.metric": options.tune.metric} | metrics
        if options.tune.runs is not None and not (sweep.is_searched or options.tune.separately):
            log.warning(
                f"{given.get('tune.runs')} has no effect, because it limits only a search over intervals. This study "
                "has a fixed list of candidates."
            )
    if not sweep.solves:
        _check_bound_only(sweep, metrics, command)
    _check_threshold(options, sweep)
    if command == "tune" and options.tune.separately:
        _check_separately(sweep, given)
    if command == "tune" and options.tune.is_on_cost(sweep.metrics):
        _check_cost_to_threshold(options, sweep)
    if on_bound := [key for key, metric in metrics.items() if metric in BOUNDS.values()]:
        if not sweep.storage_options.bound:
            key = next(key for key in on_bound if key in given)
            raise InputError(f"{key}={metrics[key]} needs the bound to be stored: add bound=true.")
        _check_noise(sweep, attachments)
    elif sweep.storage_options.bound and (undescribed := _undescribed_noises(sweep, attachments)):
        log.warning(f"With {format_list(undescribed)}, the bound will be missing (NaN). {BOUND_ADVICE}")
