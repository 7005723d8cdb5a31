"""A detached study as other commands see it: its order, and its drivers in the queue."""

import shlex
from pathlib import Path

from drapsweep.pipeline.cluster.roster import Role, Roster, active
from drapsweep.pipeline.cluster.systems import SYSTEMS
from drapsweep.pipeline.store.folder import LOGS
from drapsweep.solver.errors import InputError


def order_file(output: Path) -> Path:
    """What the drivers are to do. Without it, none starts."""
    return output / ".order"


def driver_log(output: Path) -> Path:
    return output / LOGS / "driver.log"


def _is_one_of_the_drivers(roster: Roster) -> bool:
    return any(SYSTEMS[entry.scheduler].own_id() == entry.id for entry in roster.entries(Role.DRIVER))


def check_not_detached(output: Path) -> None:
    """Between two drivers nobody holds the folder, and yet it is taken."""
    roster = Roster(output)
    if not order_file(output).exists() or _is_one_of_the_drivers(roster):
        return
    if known := [entry for entry, state in active(roster.entries(Role.DRIVER)).items() if state]:
        folder = shlex.quote(str(output))
        raise InputError(
            f"output={output} is locked: another drapsweep has that study in the queue, as job {known[0].id}. "
            f"Watch it with `drapsweep status {folder}`, end it with `drapsweep stop {folder}`, or choose another "
            "output=."
        )


def clear_leftovers(output: Path) -> None:
    """For the folder's new holder: a killed driver leaves jobs, which could only wait for it in vain."""
    roster = Roster(output)
    if _is_one_of_the_drivers(roster):
        roster.cancel(roster.entries(Role.WORKERS))
    else:
        order_file(output).unlink(missing_ok=True)
        roster.cancel(roster.entries())
