"""The search for a user's own modules, which are those that no installed package provides. Nothing here runs them."""

import ast
import contextlib
import functools
import importlib.util
import sys
from collections.abc import Iterable, Mapping
from importlib import metadata
from pathlib import Path

from drapsweep.pipeline.sources.effective_code import module_name
from drapsweep.pipeline.worker.usercode import Sources, collect_sources, imported_names
from drapsweep.solver.reachability import is_installed_file

_distributions_by_module = functools.cache(metadata.packages_distributions)  # it reads every package's list of files


def as_files(sources: Sources) -> dict[str, str]:
    """Return the source texts by their paths, relative to a folder from which the modules could be imported."""
    files = {}
    for name, (path, text) in sorted(sources.items()):
        stem = name.replace(".", "/")
        files[f"{stem}/__init__.py" if Path(path).name == "__init__.py" else f"{stem}.py"] = text
    return files


def outside_imports(files: Mapping[str, str]) -> list[str]:
    """Return the dotted names that the files import, but not from each other, drapsweep or the standard library."""
    names: set[str] = set()
    for file, text in files.items():
        with contextlib.suppress(SyntaxError):  # a later Python may have saved the text
            names.update(imported_names(ast.parse(text), file.rpartition("/")[0].replace("/", ".")))
    known = {"drapsweep", *sys.stdlib_module_names, *(module_name(file).partition(".")[0] for file in files)}
    return sorted(name for name in names if name.partition(".")[0] not in known)


def _import_folders(name: str) -> list[Path]:
    """Return the folders from which Python would import a dotted name, unless it belongs to an installed package."""
    top = name.partition(".")[0]
    try:
        spec = importlib.util.find_spec(top)  # this imports nothing, since the name has no parent
    except (ImportError, ValueError):
        return []
    if spec is None or (spec.has_location and is_installed_file(top, Path(spec.origin or ""))):
        return []
    places = list(map(Path, spec.submodule_search_locations or filter(None, [spec.origin])))
    return [place.parent for place in places if place.exists() and not is_installed_file(top, place)]


def local_sources(name: str) -> Sources:
    """Return the user's modules that a dotted name needs from Python's path, or none if it is in a package."""
    return collect_sources(name, _import_folders(name))


def installed_distributions(names: Iterable[str]) -> set[str]:
    """Return the installed packages that provide some dotted names, by the names that pip knows them under."""
    modules = {name.partition(".")[0] for name in names if not _import_folders(name)}
    return {distribution for module in modules for distribution in _distributions_by_module().get(module, ())}


def with_local_imports(target: str, files: Mapping[str, str]) -> dict[str, str]:
    """Return the files, with the user's modules that the target or the files need from elsewhere on Python's path."""
    found = dict(files)
    waiting = outside_imports(files) if files else [target]
    tried = set(waiting)
    while waiting:
        # A module that cannot be read may be imported only by a function that never runs.
        with contextlib.suppress(OSError, SyntaxError, ValueError):
            collected = as_files(local_sources(waiting.pop()))
            if collected.keys() - found.keys():
                found = collected | found
                waiting += [name for name in outside_imports(collected) if name not in tried]
                tried.update(waiting)
    return dict(sorted(found.items()))
