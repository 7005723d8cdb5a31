"""The lock that makes one process the only writer of a study's folder, on any file system and from any host.

Cluster file systems may lack `flock`, or honour it only within one node. So the lock is a lease: a file that its holder
touches every second. Another process may take the lease over once it has watched the file stay unchanged for the
lease's duration. The clocks of different hosts are never compared.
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

_LEASE_SECONDS = 20  # how long a lease lasts without renewal; every release must use the same value
_RENEWAL_SECONDS = 1
_POLL_SECONDS = 0.2
_QUIET_SECONDS = 3  # a holder that has not renewed its lease for this long is probably gone
_DYING_SECONDS = 1  # how long to wait for an flock, which a killed process keeps until its last thread has ended
_READ_ATTEMPTS = 3  # the number of times that a holder reads its lease before it counts the lease as lost


class LockLostError(OSError):
    """An error for a writer that was suspended or cut off until its lease expired, and has lost its folder."""


def _lease(folder: Path, store: str = STORE) -> filelock.SoftFileLease:
    """Return the lease for a store in a folder, without acquiring it."""
    path = folder.absolute() / (".lease" if store == STORE else f".{store}.lease")
    return filelock.SoftFileLease(
        path, lease_duration=_LEASE_SECONDS, heartbeat_interval=_RENEWAL_SECONDS, thread_local=False
    )


def _last_renewal(lease: filelock.SoftFileLease) -> int | None:
    """Return when the lease was last renewed, in nanoseconds by the file system's clock, or None if it has no file.

    The file is opened first, because NFS answers a plain `stat` from its cache.
    """
    try:
        with files.retry_if_denied(lambda: Path(lease.lock_file).open("rb")):
            return Path(lease.lock_file).stat().st_mtime_ns
    except FileNotFoundError:
        return None


def is_in_use(output: Path) -> bool:
    """Return whether a live writer is renewing the folder's lease.

    If the folder has a lease file, this watches the file for up to three seconds.
    """
    lease = _lease(output)
    first = _last_renewal(lease)
    deadline = time.monotonic() + _QUIET_SECONDS
    while first is not None and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
        if (latest := _last_renewal(lease)) != first:
            return latest is not None
    return False


def has_writer(output: Path) -> bool:
    """Return at once whether the folder has a lease file. The file may have been left by a writer that was killed."""
    return os.path.lexists(_lease(output).lock_file)


def _holder_host(lease: filelock.SoftFileLease) -> str | None:
    owner = lease.owner
    return owner.hostname.partition("?")[0] if owner else None  # the text after "?" tells containers apart


def _locked_error(output: Path, lease: filelock.SoftFileLease) -> InputError:
    where = f" on {host}" if (host := _holder_host(lease)) else ""
    folder = shell_path(output)
    return InputError(
        f"output={output} is locked: another drapsweep is running that study{where}. "
        f"Watch it with `drapsweep status {folder}`, end it with `drapsweep stop {folder}`, or choose another output=."
    )


def _take_flock(output: Path, lease: filelock.SoftFileLease, stack: contextlib.ExitStack) -> None:
    """Take an flock on the folder until `stack` closes, if the file system supports that.

    The flock keeps out drapsweep's first release, which takes no lease. It also keeps the folder for a writer on this
    host that is only suspended, and so cannot renew its lease.
    """
    try:
        stack.enter_context(filelock.FileLock(output / ".lock", timeout=_DYING_SECONDS, fallback_to_soft=False))
    except filelock.Timeout:
        # The flock of another host is ignored, because it can outlive that host.
        if _holder_host(lease) in (None, socket.gethostname()):
            raise _locked_error(output, lease) from None
    except OSError as error:
        # Any error but these is taken to mean that the file system has no flock.
        if error.errno in (errno.EACCES, errno.EROFS):
            raise


def _is_held_by_zombie(lease: filelock.SoftFileLease) -> bool:
    """Return whether the lease's holder is a zombie process on this host.

    filelock takes over a dead holder's lease at once, but not while the holder's parent has yet to wait for it.
    """
    pid = lease.pid
    if pid is None or _holder_host(lease) != socket.gethostname():
        return False
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _take_lease(output: Path, lease: filelock.SoftFileLease) -> None:
    """Acquire the lease, waiting for an abandoned one to expire. Raise InputError if its holder is still alive."""
    if _is_held_by_zombie(lease):
        lease.force_break()
    first = _last_renewal(lease)
    explain_at = time.monotonic() + _QUIET_SECONDS
    is_explained = False
    while True:
        with contextlib.suppress(filelock.Timeout):
            lease.acquire(timeout=_POLL_SECONDS)
            return
        if _last_renewal(lease) not in (first, None):  # the holder has renewed the lease, so it is alive
            raise _locked_error(output, lease)
        if not is_explained and time.monotonic() > explain_at:
            is_explained = True
            log.info(
                f"The last driver of {output} shows no sign of life. "
                f"Waiting up to {_LEASE_SECONDS} s to be sure that it has ended."
            )


def _is_held(lease: filelock.SoftFileLease) -> bool:
    """Return whether this process still holds the lease."""
    for _ in range(_READ_ATTEMPTS):
        if (owner := lease.owner) and owner.token == lease.token:
            return True
        time.sleep(_POLL_SECONDS)
    return False


def _check_held(leases: list[filelock.SoftFileLease]) -> None:
    if not all(map(_is_held, leases)):
        raise LockLostError(errno.EBUSY, "another drapsweep has taken it over")


def _leases(output: Path) -> list[filelock.SoftFileLease]:
    """Return the leases that a writer of the folder needs.

    If the store is a symbolic link, there is a second lease beside the link's target, because a copy of the study's
    folder would have the same link.
    """
    target = files.resolve_link(output / STORE)
    if target.name == STORE and target.parent.resolve() == output.resolve():
        return [_lease(output)]
    return [_lease(output), _lease(target.parent, target.name)]


def _check_writable(output: Path) -> None:
    store = files.resolve_link(output / STORE)
    for folder in (output, store.parent, store):
        if store.exists() and not files.is_writable(folder):
            raise InputError(
                f"output={output} cannot be written: {folder} is read-only. `report` and `status` can still read the "
                "study. To continue it, copy it to a folder that you can write to."
            )


@contextlib.contextmanager
def lock_folder(output: Path) -> Iterator[None]:
    """Lock a study's folder for writing, and clean up after any earlier writer that was killed.

    The folder is created if need be. Raise InputError if it is in use, or cannot hold a study. Inside the context, a
    write to the folder raises LockLostError once another process has taken the folder over.
    """
    existing_store(output)  # raises InputError if the folder holds something other than a study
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
        stack.enter_context(files.fence_writes(output, functools.partial(_check_held, leases)))
        files.recover(output / STORE)
        yield
