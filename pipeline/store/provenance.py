"""The attributes in which a store records how it came about: its commands, its stopping rule and its tuning.

A race is the work of `drapsweep tune`, which drops candidates as they fall behind. A cell is one method (an algorithm
with its parameters) under one condition (the optics, the wavefront and the noise).
"""

import dataclasses
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from drapsweep.pipeline.config.study_file import format_search_path, format_study_file, format_yaml, with_stopping_rule
from drapsweep.pipeline.report_options import ReportOptions
from drapsweep.pipeline.sources.saved_code import SavedCode, matching_code
from drapsweep.pipeline.store.formats import Attributes
from drapsweep.pipeline.study.cells import CubeLayout
from drapsweep.pipeline.study.settings import SEARCH_COMMANDS, StoppingOptions, StopReason
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.units import RADIANS, Quantity, unit_in, with_unit
from drapsweep.pipeline.versions import library_versions, source_commit
from drapsweep.solver.arrays import Array

SAVED_CODE = "saved_code"  # the attribute that holds the source of the user's code


@dataclass
class Invocation:
    """The record of one command's work on a store. The store saves these fields under their names."""

    command: str
    started: str  # the time in UTC, in ISO 8601 format
    versions: dict[str, str]  # the versions of drapsweep, its libraries and Python
    backend: str | None  # None if the key `backend` is swept
    runs: int = 0  # the number of runs that the command computed
    worker_seconds: float = 0.0
    failed: int = 0  # the number of failures among the runs that the command asked for
    # Whether it finished a race or a search, and so left runs pending on purpose. `fill_only=true` inherits the
    # previous value.
    race_finished: bool = False
    directory: str = ""  # the working directory in which the command was given
    # The command that continues this one. It is recorded only for a search, or if all the store's runs were asked for.
    resume: str = ""
    # The command's `threshold`, under its metric's name. With a unit it is text, such as "10nm".
    thresholds: dict[str, float | str] = field(default_factory=dict)
    # What `tune` raced on, in words. An older store may lack this and the next two fields.
    tuned_on: str = ""
    # After `tune`, the label of each race's winner, and the number of fresh trials.
    winners: list[str] = field(default_factory=list)
    fresh_trials: int = 0
    commit: str = ""  # the commit of drapsweep, if it is known
    cpus: list[str] = field(default_factory=list)  # the kinds of CPU on which the workers computed its runs
    tuning: str = ""  # for `tune` and `find`, the content of a study file that asks for the same search, as JSON
    limits: str = ""  # after `find`, its `analysis.limits.Limits` as JSON

    @classmethod
    def start(cls, command: str, sweep: Sweep, directory: str) -> "Invocation":
        """Return the record of a command that starts now."""
        started = datetime.now(UTC).isoformat(timespec="seconds")
        backend = sweep.fixed.get("backend")
        return cls(command, started, library_versions(), backend, directory=directory, commit=source_commit())

    @property
    def verb(self) -> str:
        """The name of the drapsweep command, such as `run` or `tune`."""
        arguments = self.command.split()
        return arguments[1] if len(arguments) > 1 else ""

    @property
    def is_search(self) -> bool:
        """Whether the command chooses its runs from their results, and leaves the store's other runs pending."""
        return self.verb in SEARCH_COMMANDS

    def as_mapping(self) -> dict[str, Any]:
        """Return the fields by name. A field that store format 1 did not have is left out if it is empty."""
        first_fields = ("command", "started", "versions", "backend", "runs", "worker_seconds")
        return {name: value for name, value in vars(self).items() if value or name in first_fields}


def _known_fields(owner: Any, stored: Attributes) -> dict[str, Any]:
    """Return the stored items that are fields of a dataclass, ignoring any others that a later release wrote."""
    return {each.name: stored[each.name] for each in dataclasses.fields(owner) if each.name in stored}


@dataclass
class Provenance:
    """The attributes of a store that a command can change without changing the store's sweep."""

    invocations: list[Invocation] = field(default_factory=list)
    label: str = ""
    folders: list[str] = field(default_factory=list)  # where the user's code and files were found
    # The variables that some finished runs may lack, because they were added after those runs were done.
    incomplete: list[str] = field(default_factory=list)
    metric: str = ReportOptions.metric  # the metric that the table and the report compare on by default
    unit: str = RADIANS  # their default unit of phases
    stop: StoppingOptions | None = None  # the latest stopping rule, if any cell is subject to one
    # Under a stopping rule, the `StopReason` at each position of the flattened dataset (without trials), as one digit.
    stopped: str = ""
    raced_axes: list[str] = field(default_factory=list)  # the keys whose values competed in the latest race
    # That race's limit on the trials of a candidate. Any trials beyond the limit are fresh ones that score the winner.
    raced_trials: int = 0
    # Whether each algorithm then had a race of its own. It is None, and is not saved, if that has never been so.
    raced_separately: bool | None = None
    # Whether `status` has a chunk even where all the runs are pending, so that a missing chunk is known to be lost.
    has_every_status: bool = False
    code: dict[str, SavedCode] = field(default_factory=dict)  # the user's source, named as in `Sweep.fingerprints`
    # Whether the store comes from an archive. Its code may then be a stranger's, and is run only if a command names it.
    is_archived: bool = False

    @classmethod
    def from_attributes(cls, attributes: Attributes) -> "Provenance":
        stop = attributes.get("stop")
        return cls(
            invocations=[Invocation(**_known_fields(Invocation, each)) for each in attributes.get("invocations", [])],
            label=attributes.get("label", ""),
            folders=attributes.get("folders", []),
            incomplete=attributes.get("incomplete", []),
            metric=attributes.get("metric", ReportOptions.metric),
            unit=attributes.get("phase_unit", RADIANS),
            stop=StoppingOptions(**_known_fields(StoppingOptions, stop)) if stop else None,
            stopped=attributes.get("stopped", ""),
            raced_axes=attributes.get("raced_axes", []),
            raced_trials=attributes.get("raced_trials", 0),
            raced_separately=bool(attributes["raced_separately"]) if "raced_separately" in attributes else None,
            has_every_status=bool(attributes.get("has_every_status")),
            code={
                name: SavedCode(**_known_fields(SavedCode, each))
                for name, each in attributes.get(SAVED_CODE, {}).items()
            },
            is_archived=bool(attributes.get("is_archived")),
        )

    def reasons(self, layout: CubeLayout) -> Array:
        """Return the `StopReason` of each of the store's cells."""
        # Without a rule, `stopped` is empty. Padding it with zeros gives every cell `StopReason.FIXED`.
        digits = np.frombuffer(self.stopped.ljust(len(layout.cell), "0").encode(), np.uint8)
        return np.asarray(digits[layout.first_position] - ord("0"))

    def set_reasons(self, rule: StoppingOptions | None, reasons: Array, layout: CubeLayout) -> None:
        """Record the stopping rule and the `StopReason` of each cell. If all are FIXED, record no rule."""
        self.stop = None
        self.stopped = ""
        if reasons.any():  # `StopReason.FIXED` is 0
            self.stop = rule
            self.stopped = (layout.spread(reasons, StopReason.FIXED) + ord("0")).astype(np.uint8).tobytes().decode()

    @property
    def ends_with_finished_race(self) -> bool:
        """Whether a race has finished, and no command has worked on the store since, except with `fill_only=true`."""
        return bool(self.invocations) and self.invocations[-1].race_finished

    @property
    def latest_search(self) -> Invocation | None:
        """The latest `tune` or `find` command, even if other commands have followed it."""
        return next((each for each in self.invocations[::-1] if each.is_search), None)

    def finished_search(self, verb: str) -> Invocation | None:
        """Return the `tune` or `find` command with which the store `ends_with_finished_race`, or else None."""
        search = self.latest_search
        return search if search and search.verb == verb and self.ends_with_finished_race else None

    def code_for(self, sweep: Sweep) -> dict[str, SavedCode]:
        """Return the saved code that belongs to the store's runs. An earlier release may have replaced some of them."""
        return matching_code(sweep, self.code)

    def threshold_for(self, metric: str) -> float | None:
        """Return the latest `threshold` that a command gave for this metric, or None if none did."""
        stored = next((each.thresholds[metric] for each in self.invocations[::-1] if metric in each.thresholds), None)
        return Quantity.from_text(stored) if isinstance(stored, str) else stored

    def record_race(self, axes: list[str], trials: int, *, separately: bool) -> None:
        self.raced_axes = axes
        self.raced_trials = trials
        if separately or self.raced_separately:
            self.raced_separately = separately

    @property
    def unfinished_race(self) -> Invocation | None:
        """The `latest_search` if it did not finish, or else None."""
        search = self.latest_search
        return search if search and not search.race_finished else None

    @property
    def was_raced(self) -> bool:
        return bool(self.raced_trials) or self.latest_search is not None

    def as_attributes(self) -> dict[str, Any]:
        latest = self.invocations[-1] if self.invocations else Invocation("", "", {}, None)
        return {
            "command": latest.command,
            "versions": latest.versions,
            "invocations": [each.as_mapping() for each in self.invocations],
            "label": self.label,
            "folders": self.folders,
            "incomplete": self.incomplete,
            "metric": self.metric,
            "stop": dataclasses.asdict(self.stop) if self.stop else {},
            "stopped": self.stopped,
            "raced_axes": self.raced_axes,
            "raced_trials": self.raced_trials,
            # Users may save the dataset as netCDF, which has no booleans.
            "has_every_status": int(self.has_every_status),
            **({} if self.raced_separately is None else {"raced_separately": int(self.raced_separately)}),
            **({SAVED_CODE: {name: vars(each) for name, each in self.code.items()}} if self.code else {}),
            **({} if self.unit == RADIANS else {"phase_unit": self.unit}),
            **({"is_archived": 1} if self.is_archived else {}),
        }


def format_remembered_options(provenance: Provenance) -> str:
    """Return the lines of a study file for the store's stopping rule, label, metric, threshold and unit."""
    text = with_stopping_rule("", provenance.stop)
    if provenance.label:
        text += format_yaml({"label": provenance.label})
    # `report.metric` defaults to the stopping rule's metric. So write it unless both metrics are the usual default.
    stops_on = provenance.stop.metric if provenance.stop else None
    if {provenance.metric, stops_on} - {ReportOptions.metric, None}:
        text += format_yaml({"report.metric": provenance.metric})
    if (threshold := provenance.threshold_for(provenance.metric)) is not None:
        text += format_yaml({"threshold": with_unit(threshold)})
    if provenance.unit != (unit_in(threshold) or RADIANS):
        text += format_yaml({"report.unit": provenance.unit})
    return text


def study_file_text(sweep: Sweep, provenance: Provenance) -> str:
    """Return the content of a store's study.yaml."""
    search_path = format_search_path(sweep, list(map(Path, provenance.folders)))
    return format_study_file(sweep) + format_remembered_options(provenance) + search_path
