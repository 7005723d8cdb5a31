"""A study's jobs, on record in its folder, so that any later command can find and cancel them."""

import contextlib
import enum
import os
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from drapsweep.pipeline.cluster.systems import SYSTEMS, State
from drapsweep.pipeline.store.files import write_atomically


class Role(enum.StrEnum):
    DRIVER = "driver"
    WORKERS = "workers"


class Entry(NamedTuple):
    scheduler: str
    role: str
    id: str


class Roster:
    """A file for each job, so that no two commands write the same one."""

    def __init__(self, output: Path) -> None:
        self._folder = output / ".jobs"
        self._owner = os.fsencode(output.resolve())  # a copy of the folder has no say over these jobs

    def _path(self, entry: Entry) -> Path:
        return self._folder / ".".join(entry)

    def add(self, entry: Entry) -> None:
        write_atomically(self._path(entry), self._owner)

    def remove(self, entry: Entry) -> None:
        self._path(entry).unlink(missing_ok=True)

    def entries(self, role: Role | None = None) -> list[Entry]:
        found = []
        for path in self._folder.glob(f"*.{role or '*'}.*"):
            with contextlib.suppress(FileNotFoundError, TypeError):
                entry = Entry(*path.name.split("."))
                if entry.scheduler in SYSTEMS and entry.id.isdigit() and path.read_bytes() == self._owner:
                    found.append(entry)
        return sorted(found, key=lambda entry: int(entry.id))

    def cancel(self, entries: Collection[Entry]) -> list[Entry]:
        """Returns those that may still be in the queue. They stay on record."""
        listed = states_of(entries)
        for name, system in SYSTEMS.items():
            system.cancel([entry.id for entry in listed if entry.scheduler == name])
        left = active(list(listed))
        for entry in set(entries) - left.keys():
            self.remove(entry)
        return list(left)


def states_of(entries: Collection[Entry]) -> dict[Entry, State | None]:
    """Of those that are listed; None for those whose system does not answer."""
    listings = {name: SYSTEMS[name].listed() for name in {entry.scheduler for entry in entries}}
    states: dict[Entry, State | None] = {}
    for entry in entries:
        listing = listings[entry.scheduler]
        if listing is None:
            states[entry] = None
        elif entry.id in listing:
            states[entry] = listing[entry.id]
    return states


def active(entries: Collection[Entry]) -> dict[Entry, State | None]:
    """Those that wait or run, or may do."""
    return {entry: state for entry, state in states_of(entries).items() if state is not State.OVER}
