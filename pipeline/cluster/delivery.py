"""How a study's key reaches its jobs, unseen by other users.

SLURM shows a job's script to its owner and the administrators alone, so there the key travels in it. The other systems
may show the script or the environment to anyone, so there it lies in a file that only the user can read.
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

from drapsweep.pipeline.cluster.scripts import site_setting
from drapsweep.pipeline.cluster.systems import SYSTEMS
from drapsweep.pipeline.config.clusters import Queue
from drapsweep.pipeline.paths import expand_user
from drapsweep.solver.errors import InputError

_OWNER_ONLY = 0o600
_NAME_DIGITS = 16


@dataclass(frozen=True)
class Delivery:
    words: tuple[str, ...] = ()  # for the job's command
    ending: str = ""  # shell code after them


def key_file(queue: Queue, output: Path) -> Path | None:
    """None where none is needed. It is named after the study, so a killed driver's is replaced by the next one's."""
    if SYSTEMS[queue.scheduler].hides_scripts and queue.key_folder is None:
        return None
    folder = (
        queue.key_folder or site_setting(queue, "shared-temp-directory") or platformdirs.user_state_dir("drapsweep")
    )
    name = hashlib.sha256(os.fsencode(f"{socket.gethostname()}:{output.resolve()}")).hexdigest()[:_NAME_DIGITS]
    return expand_user(folder, "cluster.key_folder").absolute() / f"drapsweep-{name}.pem"


def delivery_of(key: str, file: Path | None) -> Delivery:
    if file is None:
        return Delivery(ending=f"<<'KEY'\n{key.strip()}\nKEY")
    return Delivery(words=("--key-file", str(file)))


def _write_key(file: Path, key: str) -> None:
    file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    file.unlink(missing_ok=True)
    with os.fdopen(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, _OWNER_ONLY), "w") as opened:
        if os.fstat(opened.fileno()).st_mode & (stat.S_IRWXG | stat.S_IRWXO):
            raise InputError(
                f"{file.parent} cannot keep a file from other users, so the study's key was not put there: "
                "set cluster.key_folder to a folder on another file system that the nodes share."
            )
        opened.write(key)


@contextlib.contextmanager
def key_left_at(file: Path, key: str) -> Iterator[None]:
    """Keep the key in a file that only the user can read, for as long as the context lasts."""
    try:
        try:
            _write_key(file, key)
        except OSError as error:
            raise InputError(
                f"The study's key cannot be written to {file.parent} ({error.strerror}): "
                "set cluster.key_folder to a folder of yours that the nodes share."
            ) from None
        yield
    finally:
        with contextlib.suppress(OSError):
            file.unlink()
