"""The writing of an archive's zip, and of the copy of the store in it."""

import contextlib
import dataclasses
import json
import os
import shlex
import shutil
import tempfile
import time
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path

from drapsweep.pipeline.config.parse.arguments import Setting
from drapsweep.pipeline.sources.saved_code import CodeByName
from drapsweep.pipeline.store.files import PARTIAL, retry_if_denied
from drapsweep.pipeline.store.folder import STORE
from drapsweep.pipeline.store.formats import read_root
from drapsweep.pipeline.store.location import METADATA
from drapsweep.pipeline.store.provenance import Provenance
from drapsweep.pipeline.store.results import Results
from drapsweep.solver.errors import InputError

_COMMENT = b"drapsweep archive"  # the zip's comment, which marks it as one that a later archive may replace
_FILE_MODE = 0o100644  # a regular file that everyone may read


def is_archive(path: Path) -> bool:
    """Return whether the file is a zip that `drapsweep archive` has written."""
    with contextlib.suppress(zipfile.BadZipFile, OSError), zipfile.ZipFile(path) as archive:
        return archive.comment == _COMMENT
    return False


@contextlib.contextmanager
def draft_of(output: Path) -> Iterator[Path]:
    """Yield a path of the same name in a scratch folder. If all goes well, the file there then replaces `output`."""
    output.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(
        PARTIAL, ".drapsweep-", output.parent.absolute(), ignore_cleanup_errors=True
    ) as scratch:
        draft = Path(scratch, output.name)
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        retry_if_denied(lambda: draft.replace(output))


def add_files(draft: Path, members: Mapping[str, bytes | Path], compression: int = zipfile.ZIP_DEFLATED) -> None:
    """Add files to a zip, which is created if need be. A file that is given by its path is streamed."""
    with zipfile.ZipFile(draft, "a") as archive:
        archive.comment = _COMMENT
        for name, content in members.items():
            entry = zipfile.ZipInfo(name, time.localtime()[:6])
            entry.compress_type = compression
            entry.external_attr = _FILE_MODE << 16
            if isinstance(content, bytes):
                archive.writestr(entry, content)
                continue
            with content.open("rb") as source:
                entry.file_size = os.fstat(source.fileno()).st_size  # this decides whether the entry needs zip64
                with archive.open(entry, "w") as target:
                    shutil.copyfileobj(source, target)


def _without_cluster_settings(command: str) -> str:
    """Return a command without its `cluster.*` keys, which may hold addresses, accounts and secrets."""

    def is_private(word: str) -> bool:
        name, _, text = word.partition("=")
        setting = Setting(name, text)
        return setting.key.startswith("cluster.") or (setting.key == "cluster" and "{" in text)

    return shlex.join(word for word in shlex.split(command) if not is_private(word))


def _archived_provenance(provenance: Provenance, code: CodeByName) -> Provenance:
    """Return the provenance without what belongs to the author's machine, and with the code that the archive has."""
    invocations = [
        dataclasses.replace(each, command=_without_cluster_settings(each.command), directory="", resume="")
        for each in provenance.invocations
    ]
    saved = {name: each.limited_in_size() for name, each in code.items() if each.files}
    return dataclasses.replace(provenance, invocations=invocations, folders=[], code=saved, is_archived=True)


def _node_files(results: Results, node: str) -> dict[str, Path]:
    """Return the metadata and the chunks of one array or group, and no other file that lies among them."""
    folder = results.path / node
    paths = [folder / METADATA, *folder.glob("c.*"), folder / "c", *(folder / "c").rglob("*")]
    return {
        f"{STORE}/{path.relative_to(results.path).as_posix()}": path
        for path in sorted(paths)
        if path.suffix != PARTIAL and path.is_file()
    }


def _copy_store(draft: Path, results: Results, code: CodeByName) -> None:
    """Add a copy of the store to a zip. A driver may be writing to the store meanwhile.

    A driver writes a run's values before its status. So the status is copied first, and the other files are not even
    listed until then. Every run that is finished in the copy then has its values.
    """
    root = read_root(results.location)
    root["attributes"] = results.attributes | _archived_provenance(results.provenance, code).as_attributes()
    add_files(draft, {f"{STORE}/{METADATA}": json.dumps(root, indent=2).encode()})
    add_files(draft, _node_files(results, "status"), zipfile.ZIP_STORED)  # Zarr has compressed the chunks
    nodes = {each for node in results.metadata for each in (node, node.partition("/")[0])} - {"status"}
    others = {name: path for node in sorted(nodes) for name, path in _node_files(results, node).items()}
    add_files(draft, others, zipfile.ZIP_STORED)


def add_store(draft: Path, results: Results, code: CodeByName) -> None:
    """Start a zip with a copy of the store. Raise InputError if a file vanishes, as when a wider store replaces it."""
    draft.unlink(missing_ok=True)
    try:
        _copy_store(draft, results, code)
    except FileNotFoundError as error:
        raise InputError(f"{error.filename} was removed while it was being archived: try again.") from None
