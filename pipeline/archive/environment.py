"""The record of the software and the hardware that computed a store's runs.

The store has the versions of the libraries that decide the results. Anything that it lacks is taken from the machine
that writes the archive, and is labelled as such.
"""

import contextlib
import re
from collections.abc import Iterable
from importlib import metadata

from drapsweep.pipeline.archive.user_files import UserFiles
from drapsweep.pipeline.sources.local_modules import installed_distributions, outside_imports
from drapsweep.pipeline.store.provenance import Invocation, Provenance
from drapsweep.pipeline.study.values import distinct
from drapsweep.pipeline.versions import describe_cpu, source_commit, version

REQUIREMENTS_FILE = "requirements.txt"
_MAP_READERS = ("tifffile", "imagecodecs", "astropy", "h5py", "hdf5plugin", "h5netcdf")  # all are optional


def computing_invocations(provenance: Provenance) -> list[Invocation]:
    """Return the commands that are known to have computed runs, or all that may have if none is."""
    solving = [each for each in provenance.invocations if each.verb != "merge"]
    counted = [each for each in solving if each.runs or each.cpus]
    return counted or solving


def _normalise(name: str) -> str:
    return re.sub(r"[-_.]+", "-", name).lower()


def _installed_versions(names: Iterable[str]) -> dict[str, str]:
    """Return the version of each of these packages that is installed, and of all that those need in turn."""
    versions: dict[str, str] = {}
    waiting = list(names)
    while waiting:
        name = _normalise(waiting.pop())
        with contextlib.suppress(metadata.PackageNotFoundError):
            if name not in versions:
                versions[name] = metadata.version(name)
                needs = [each for each in metadata.requires(name) or () if not re.search(r"\bextra\s*==", each)]
                waiting += [re.split(r"[^\w.-]", each)[0] for each in needs]
    return versions


def _pins(versions: dict[str, str]) -> list[str]:
    return [f"{name}=={number}" for name, number in sorted(versions.items()) if name not in ("drapsweep", "python")]


def format_requirements(provenance: Provenance, user_files: UserFiles) -> str:
    """Return a requirements file that pins every package that drapsweep and the user's code need."""
    recorded = computing_invocations(provenance)[-1].versions
    code = user_files.code.values()
    is_plain = all(isinstance(each, bytes) or each.suffix == ".npy" for each in user_files.members.values())
    readers = () if is_plain else _MAP_READERS
    imported = [name for each in code for name in (outside_imports(each.files) if each.files else [each.target])]
    present = _installed_versions(["drapsweep", *installed_distributions(imported), *readers])
    lines = [
        f"# For Python {recorded.get('python')} and drapsweep=={recorded['drapsweep']}, as README.md says.",
        "",
        "# These versions computed the runs.",
        *_pins(recorded),
        "",
        "# The store does not record these. They are the versions on the machine that wrote the archive.",
        *_pins({name: number for name, number in present.items() if name not in recorded}),
    ]
    return "\n".join(lines) + "\n"


def describe_environment(provenance: Provenance) -> dict[str, list[str]]:
    """Return the versions, the commits and the CPUs that computed the runs, each under its heading."""
    invocations = computing_invocations(provenance)
    commits = distinct([each.commit or "not recorded" for each in invocations])
    if not any(each.commit for each in invocations):
        here = f"commit {source_commit()}" if source_commit() else "whose commit is unknown"
        commits = [f"not recorded. The archive was written by drapsweep {version()}, {here}"]
    cpus = distinct([cpu for each in invocations for cpu in each.cpus or ["not recorded"]])
    if not any(each.cpus for each in invocations):
        cpus = [f"not recorded. The machine that wrote the archive has {describe_cpu()}"]
    names = distinct([name for each in invocations for name in each.versions])
    versions = {
        name: distinct([each.versions[name] for each in invocations if name in each.versions]) for name in names
    }
    return {"drapsweep": versions.pop("drapsweep"), "drapsweep's commit": commits, "CPU": cpus} | versions
