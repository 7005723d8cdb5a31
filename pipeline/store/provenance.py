"""What a store remembers of the commands that have worked on it."""

import dataclasses
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from drapsweep.pipeline.commands import ReportOptions
from drapsweep.pipeline.config.study_file import as_yaml, study_file, whereabouts, with_rule
from drapsweep.pipeline.store.formats import Attributes
from drapsweep.pipeline.study.cells import CubeLayout
from drapsweep.pipeline.study.settings import Reason, Stopping
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.versions import library_versions
from drapsweep.solver.arrays import Array


@dataclass
class Invocation:
    """One command's work on a store."""

    command: str
    started: str
    versions: dict[str, str]
    backend: str | None  # None if it is swept
    runs: int = 0
    worker_seconds: float = 0.0
    failed: int = 0  # of the runs that it asked for
    race_finished: bool = False  # a `tune` that came to its end, and so left runs pending on purpose
    directory: str = ""  # in which the command was given
    resume: str = ""  # the command that goes on with its work, if that is a race or covers all the store's runs

    @classmethod
    def beginning(cls, command: str, sweep: Sweep, directory: str) -> "Invocation":
        started = datetime.now(UTC).isoformat(timespec="seconds")
        return cls(command, started, library_versions(), sweep.fixed.get("backend"), directory=directory)

    @property
    def verb(self) -> str:
        """Such as run or tune."""
        words = self.command.split()
        return words[1] if len(words) > 1 else ""

    def as_mapping(self) -> dict[str, Any]:
        """Return the fields by name. Those that are younger than format 1 are left out while they are empty."""
        younger = ("failed", "race_finished", "directory", "resume")
        return {name: value for name, value in vars(self).items() if value or name not in younger}


def _known(owner: Any, stored: Attributes) -> dict[str, Any]:
    """A later release may have written more."""
    return {each.name: stored[each.name] for each in dataclasses.fields(owner) if each.name in stored}


@dataclass
class Provenance:
    """What changes with each command, while the sweep stays as it is."""

    invocations: list[Invocation] = field(default_factory=list)
    label: str = ""
    folders: list[str] = field(default_factory=list)  # where the user's code and files were found
    incomplete: list[str] = field(default_factory=list)  # variables that were added after some runs were done
    metric: str = ReportOptions.metric  # that the table and the report compare on, unless asked for another
    stop: Stopping | None = None  # the latest rule, while any cell is under one
    stopped: str = ""  # then, a `Reason` as a digit for each place in the dataset's cube
    raced_axes: list[str] = field(default_factory=list)  # of the latest race
    raced_trials: int = 0  # and its most trials, after which come the fresh ones
    has_every_status: bool = False  # a chunk of it for each block, even one that is all pending

    @classmethod
    def of(cls, attributes: Attributes) -> "Provenance":
        stop = attributes.get("stop")
        return cls(
            invocations=[Invocation(**_known(Invocation, each)) for each in attributes.get("invocations", [])],
            label=attributes.get("label", ""),
            folders=attributes.get("folders", []),
            incomplete=attributes.get("incomplete", []),
            metric=attributes.get("metric", ReportOptions.metric),
            stop=Stopping(**_known(Stopping, stop)) if stop else None,
            stopped=attributes.get("stopped", ""),
            raced_axes=attributes.get("raced_axes", []),
            raced_trials=attributes.get("raced_trials", 0),
            has_every_status=bool(attributes.get("has_every_status")),
        )

    def reasons(self, layout: CubeLayout) -> Array:
        """Return the `Reason` of each of the store's cells."""
        digits = np.frombuffer(self.stopped.ljust(len(layout.cell), "0").encode(), np.uint8)
        return np.asarray(digits[layout.first] - ord("0"))

    def set_reasons(self, rule: Stopping | None, reasons: Array, layout: CubeLayout) -> None:
        self.stop = None
        self.stopped = ""
        if reasons.any():
            self.stop = rule
            self.stopped = (layout.spread(reasons, Reason.FIXED) + ord("0")).astype(np.uint8).tobytes().decode()

    @property
    def race_is_finished(self) -> bool:
        return bool(self.invocations) and self.invocations[-1].race_finished

    @property
    def unfinished_race(self) -> Invocation | None:
        """The latest `tune`, unless it came to its end."""
        races = [each for each in self.invocations if each.verb == "tune"]
        return races[-1] if races and not races[-1].race_finished else None

    @property
    def was_raced(self) -> bool:
        return bool(self.raced_trials) or any(each.verb == "tune" for each in self.invocations)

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
            "has_every_status": int(self.has_every_status),  # netCDF has no booleans
        }


def study_file_text(sweep: Sweep, provenance: Provenance) -> str:
    """Return the content of a store's study.yaml."""
    text = with_rule(study_file(sweep), provenance.stop)
    if provenance.label:
        text += as_yaml({"label": provenance.label})
    # Without the key, a study that stops itself would compare on the metric of its rule.
    stops_on = provenance.stop.metric if provenance.stop else None
    if {provenance.metric, stops_on} - {ReportOptions.metric, None}:
        text += as_yaml({"report.metric": provenance.metric})
    return text + whereabouts(sweep, list(map(Path, provenance.folders)))
