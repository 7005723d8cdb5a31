"""The delivery of a study's secret TLS key to its queued jobs, so that other users cannot see it.

SLURM shows a job's script only to its owner and the administrators, so on SLURM the key is put in the script, unless
`cluster.key_folder` is set. The other batch systems may show the script or the environment to anyone. There, the key is
put in a file that only the user can read.
"""

import contextlib
import hashlib
import os
import socket
import stat
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import platformdirs

from drapsweep.pipeline.cluster.batch_systems import SYSTEMS
from drapsweep.pipeline.cluster.job_scripts import site_setting
from drapsweep.pipeline.config.clusters import Queue
from drapsweep.pipeline.paths import expand_user
from drapsweep.solver.errors import InputError

_OWNER_ONLY = 0o600
_NAME_DIGITS = 16  # the number of hexadecimal digits of the hash in the key file's name


@dataclass(frozen=True)
class KeyDelivery:
    """The additions to a job's command that give it the key."""

    arguments: tuple[str, ...] = ()  # extra command-line arguments, which name the key file
    shell_suffix: str = ""  # shell code after the arguments, which is a here-document with the key


def key_file(queue: Queue, output: Path) -> Path | None:
    """Return the path of the study's key file, or None if the key goes in the job script.

    The name depends only on this host and the study's folder. So a file that a killed driver has left is replaced by
    the next driver on this host.
    """
    if SYSTEMS[queue.scheduler].hides_scripts and queue.key_folder is None:
        return None
    site_folder = site_setting(queue, "shared-temp-directory")  # from the site's dask-jobqueue configuration
    folder = queue.key_folder or site_folder or platformdirs.user_state_dir("drapsweep")
    name = hashlib.sha256(os.fsencode(f"{socket.gethostname()}:{output.resolve()}")).hexdigest()[:_NAME_DIGITS]
    return expand_user(folder, "cluster.key_folder").absolute() / f"drapsweep-{name}.pem"


def make_key_delivery(key: str, file: Path | None) -> KeyDelivery:
    """Return the additions that make a job read the key from `file`, or from its own script if `file` is None."""
    if file is None:
        return KeyDelivery(shell_suffix=f"<<'KEY'\n{key.strip()}\nKEY")
    return KeyDelivery(arguments=("--key-file", str(file)))


def _write_key(file: Path, key: str) -> None:
    """Write the key to a new private file. Raise InputError if the file system cannot keep it private."""
    file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    file.unlink(missing_ok=True)
    with os.fdopen(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, _OWNER_ONLY), "w") as opened:
        if os.fstat(opened.fileno()).st_mode & (stat.S_IRWXG | stat.S_IRWXO):
            raise InputError(
                f"Files in {file.parent} cannot be hidden from other users, so the study's TLS key was not put there. "
                "Set cluster.key_folder to a folder on another file system that the nodes share."
            )
        opened.write(key)


@contextlib.contextmanager
def temporary_key_file(file: Path, key: str) -> Iterator[None]:
    """Keep the key in a file that only the user can read, and delete the file after the `with` block."""
    try:
        try:
            _write_key(file, key)
        except OSError as error:
            raise InputError(
                f"The study's TLS key cannot be written to {file.parent} ({error.strerror}): "
                "set cluster.key_folder to a folder of yours that the nodes share."
            ) from None
        yield
    finally:
        with contextlib.suppress(OSError):
            file.unlink()
