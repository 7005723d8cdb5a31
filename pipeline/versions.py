"""What results depend on besides the study: the versions of drapsweep, Python and the libraries, and the CPU."""

import contextlib
import functools
import hashlib
import json
import platform
import re
import subprocess
from importlib import metadata
from pathlib import Path
from urllib.parse import urlsplit

_LIBRARIES = ("drapsweep", "numpy", "scipy", "numba", "llvmlite", "xarray", "zarr", "dask", "distributed")
_PACKAGES = ("conf", "pipeline", "solver")
_GIT_SECONDS = 10


@functools.cache
def version() -> str:
    """Return the installed version of drapsweep."""
    return metadata.version("drapsweep")


def library_versions() -> dict[str, str]:
    return {**{name: metadata.version(name) for name in _LIBRARIES}, "python": platform.python_version()}


def _git(checkout: Path, *arguments: str) -> str:
    """Return the output of a git command, or "" if there is no git or no repository."""
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        command = ["git", "-C", str(checkout), *arguments]
        return subprocess.run(command, capture_output=True, check=True, timeout=_GIT_SECONDS).stdout.decode()
    return ""


def _git_hash(path: Path, algorithm: str) -> str:
    """Return the name that git gives to a text file's content, or "" if the file cannot be read."""
    with contextlib.suppress(OSError):
        content = path.read_bytes().replace(b"\r\n", b"\n")
        return hashlib.new(algorithm, b"blob %d\0" % len(content) + content).hexdigest()
    return ""


def _is_at_head(checkout: Path, installed: Path) -> bool:
    """Return whether the installed code and configs are those of the checkout's present commit."""
    listing = _git(checkout, "ls-tree", "-r", "HEAD", *_PACKAGES)
    files = re.findall(r"(?m)blob (\w+)\t(.+\.(?:py|yaml))$", listing)
    return bool(files) and all(
        _git_hash(installed / file, "sha1" if len(name) == 40 else "sha256") == name for name, file in files
    )


@functools.cache
def source_commit() -> str:
    """Return the git commit of this copy of drapsweep, or "" if it cannot be known.

    pip records the commit of a copy from a repository, and the folder of a copy from a checkout. That checkout may have
    moved on, so its commit counts only if the files agree.
    """
    from urllib.request import url2pathname  # imported late, because it is slow to import

    origin = json.loads(metadata.distribution("drapsweep").read_text("direct_url.json") or "{}")
    if commit := origin.get("vcs_info", {}).get("commit_id"):
        return str(commit)
    installed = Path(__file__).resolve().parents[1]
    is_checkout = (installed / ".git").exists()
    if not is_checkout and "dir_info" not in origin:
        return ""
    checkout = installed if is_checkout else Path(url2pathname(urlsplit(origin["url"]).path))
    commit = _git(checkout, "rev-parse", "HEAD").strip()
    if not commit or _is_at_head(checkout, installed):
        return commit
    return f"{commit} with uncommitted changes" if is_checkout else ""


@functools.cache
def describe_cpu() -> str:
    """Return this machine's CPU, with what the kernel is compiled for, which decides how results are rounded."""
    from drapsweep.solver.kernel.machine import CPU, LANES  # imported late, because it loads LLVM

    model = platform.processor()
    with contextlib.suppress(OSError):
        if found := re.search(r"(?m)^model name\s*: (.+)", Path("/proc/cpuinfo").read_text("utf-8", "replace")):
            model = found[1].strip()
    return f"{model or CPU} ({platform.system()} on {platform.machine()}, compiled for {CPU} with {LANES} lanes)"
