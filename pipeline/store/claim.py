"""Being a folder's only writer, on any file system and from any host.

Cluster file systems may lack `flock`, or honour it only within one node. So the claim is a lease: a file that its
holder keeps touching, and that another takes over once it has watched it lie still. No two clocks are compared.
"""

import contextlib
import errno
import functools
import logging
import os
import socket
import time
from collections.abc import Iterator
from pathlib import Path

import filelock
import psutil

from drapsweep.pipeline.paths import shell_path
from drapsweep.pipeline.store import files
from drapsweep.pipeline.store.folder import STORE, existing_store
from drapsweep.solver.errors import InputError

log = logging.getLogger(__name__)

_LEASE_SECONDS = 20  # every release must agree on it
_RENEWAL_SECONDS = 1
_LOOK_SECONDS = 0.2
_QUIET_SECONDS = 3  # without a renewal, after which a holder is probably gone
_DYING_SECONDS = 1  # a killed process keeps its flock until its last thread has ended
_READS = 3  # of the lease, before it counts as lost


class ClaimLostError(OSError):
    """The holder was suspended or cut off for longer than its lease, and another has the folder."""


def _lease(folder: Path, store: str = STORE) -> filelock.SoftFileLease:
    path = folder.absolute() / (".lease" if store == STORE else f".{store}.lease")
    return filelock.SoftFileLease(
        path, lease_duration=_LEASE_SECONDS, heartbeat_interval=_RENEWAL_SECONDS, thread_local=False
    )


def _renewed(lease: filelock.SoftFileLease) -> int | None:
    """When, by the file system's clock. The file is opened, since NFS answers a bare stat from its cache."""
    try:
        with files.retry_if_denied(lambda: Path(lease.lock_file).open("rb")):
            return Path(lease.lock_file).stat().st_mtime_ns
    except FileNotFoundError:
        return None


def is_in_use(output: Path) -> bool:
    """Whether a writer shows a sign of life. If the folder has a lease, that takes a second or three."""
    lease = _lease(output)
    first = _renewed(lease)
    deadline = time.monotonic() + _QUIET_SECONDS
    while first is not None and time.monotonic() < deadline:
        time.sleep(_LOOK_SECONDS)
        if (latest := _renewed(lease)) != first:
            return latest is not None
    return False


def has_writer(output: Path) -> bool:
    """At a glance, in which a killed one counts too."""
    return os.path.lexists(_lease(output).lock_file)


def _holders_host(lease: filelock.SoftFileLease) -> str | None:
    owner = lease.owner
    return owner.hostname.partition("?")[0] if owner else None  # what follows tells containers apart


def _locked(output: Path, lease: filelock.SoftFileLease) -> InputError:
    where = f" on {host}" if (host := _holders_host(lease)) else ""
    folder = shell_path(output)
    return InputError(
        f"output={output} is locked: another drapsweep is running that study{where}. "
        f"Watch it with `drapsweep status {folder}`, end it with `drapsweep stop {folder}`, or choose another output=."
    )


def _take_flock(output: Path, lease: filelock.SoftFileLease, stack: contextlib.ExitStack) -> None:
    """Where there is one, it keeps out the first release, and holds for a driver here that is only suspended."""
    try:
        stack.enter_context(filelock.FileLock(output / ".lock", timeout=_DYING_SECONDS, fallback_to_soft=False))
    except filelock.Timeout:
        if _holders_host(lease) in (None, socket.gethostname()):  # a dead host's flock can outlive it
            raise _locked(output, lease) from None
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EROFS):
            raise


def _is_a_zombies(lease: filelock.SoftFileLease) -> bool:
    """filelock takes a dead holder's lease at once, but not while its parent has yet to wait for it."""
    pid = lease.pid
    if pid is None or _holders_host(lease) != socket.gethostname():
        return False
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _take_lease(output: Path, lease: filelock.SoftFileLease) -> None:
    if _is_a_zombies(lease):
        lease.force_break()
    first = _renewed(lease)
    explain_at = time.monotonic() + _QUIET_SECONDS
    is_explained = False
    while True:
        with contextlib.suppress(filelock.Timeout):
            lease.acquire(timeout=_LOOK_SECONDS)
            return
        if _renewed(lease) not in (first, None):
            raise _locked(output, lease)
        if not is_explained and time.monotonic() > explain_at:
            is_explained = True
            log.info(f"The last driver of {output} is silent. Waiting up to {_LEASE_SECONDS} s to be sure it is gone.")


def _is_held(lease: filelock.SoftFileLease) -> bool:
    for _ in range(_READS):
        if (owner := lease.owner) and owner.token == lease.token:
            return True
        time.sleep(_LOOK_SECONDS)
    return False


def _check_held(leases: list[filelock.SoftFileLease]) -> None:
    if not all(map(_is_held, leases)):
        raise ClaimLostError(errno.EBUSY, "another drapsweep has taken it over")


def _leases(output: Path) -> list[filelock.SoftFileLease]:
    """A linked store has one beside it too, since a copy of the study's folder has the same link."""
    target = files.target_of(output / STORE)
    if target.name == STORE and target.parent.resolve() == output.resolve():
        return [_lease(output)]
    return [_lease(output), _lease(target.parent, target.name)]


def _check_writable(output: Path) -> None:
    store = files.target_of(output / STORE)
    for folder in (output, store.parent, store):
        if store.exists() and not files.is_writable(folder):
            raise InputError(
                f"output={output} cannot be written: {folder} is read-only. `report` and `status` can read it as it "
                "is; to go on with it, copy it to where you can write."
            )


@contextlib.contextmanager
def claimed(output: Path) -> Iterator[None]:
    """Inside, a write to the folder raises ClaimLostError once another has taken it over."""
    existing_store(output)
    _check_writable(output)
    leases = _leases(output)
    with contextlib.ExitStack() as stack:
        try:
            output.mkdir(parents=True, exist_ok=True)
            _take_flock(output, leases[0], stack)
            for lease in leases:
                _take_lease(output, lease)
                stack.callback(lease.release)
        except OSError as error:
            if files.is_disk_full(error):
                raise InputError(files.explain_file_error(error.filename or output / ".lease", error)) from None
            raise InputError(
                f"output={output} cannot be written ({error.strerror or error}): choose another folder."
            ) from None
        stack.enter_context(files.fenced(output, functools.partial(_check_held, leases)))
        files.recover(output / STORE)
        yield
