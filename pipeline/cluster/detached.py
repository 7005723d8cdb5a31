"""A detached study as other commands see it: its order, and its drivers in the queue."""

from pathlib import Path

from drapsweep.pipeline.cluster.roster import Entry, Role, Roster, active
from drapsweep.pipeline.cluster.systems import SYSTEMS
from drapsweep.pipeline.paths import shell_path
from drapsweep.pipeline.store.folder import LOGS
from drapsweep.solver.errors import InputError


def order_file(output: Path) -> Path:
    """What the drivers are to do. Without it, none starts."""
    return output / ".order"


def driver_log(output: Path) -> Path:
    return output / LOGS / "driver.log"


def _is_among(jobs: list[Entry]) -> bool:
    """Whether this process is in one of them."""
    return any(SYSTEMS[job.scheduler].own_id() == job.id for job in jobs)


def is_a_successor(output: Path) -> bool:
    """Whether this process is a detached driver, and not the first."""
    return _is_among(Roster(output).entries(Role.DRIVER)[1:])


def check_not_detached(output: Path) -> None:
    """Between two drivers nobody holds the folder, and yet it is taken."""
    drivers = Roster(output).entries(Role.DRIVER)
    if not order_file(output).exists() or _is_among(drivers):
        return
    if known := [entry for entry, state in active(drivers).items() if state]:
        folder = shell_path(output)
        raise InputError(
            f"output={output} is locked: another drapsweep has that study in the queue, as job {known[0].id}. "
            f"Watch it with `drapsweep status {folder}`, end it with `drapsweep stop {folder}`, or choose another "
            "output=."
        )


def clear_leftovers(output: Path) -> None:
    """For the folder's new holder: a killed driver leaves jobs, which could only wait for it in vain."""
    roster = Roster(output)
    if _is_among(roster.entries(Role.DRIVER)):
        roster.cancel(roster.entries(Role.WORKERS))
    else:
        order_file(output).unlink(missing_ok=True)
        roster.cancel(roster.entries())
