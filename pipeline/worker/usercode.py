"""The transport of users' code from the driver to the workers.

Source files are collected on the driver, sent as text, and imported afresh at each use. Functions that have no file are
pickled by value. A target is the dotted name of a function or class, such as `my_module.step`.
"""

import ast
import contextlib
import functools
import importlib.abc
import importlib.util
import io
import pickle
import pkgutil
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from drapsweep.solver.reachability import ReachableObjects, defining_module, is_installed

Sources = Mapping[str, tuple[str, str]]  # the file name and the source text of each module, by module name
_IMPORT_LOCK = threading.RLock()


def imported_names(tree: ast.Module, package: str) -> Iterator[str]:
    """Yield the absolute dotted name of everything that a module of this package imports."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with contextlib.suppress(ImportError):  # a bad relative import is reported when the module runs
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in node.names)


def collect_sources(target: str, folders: Sequence[Path]) -> Sources:
    """Return the files in the folders that define a target, and all files there that they import in turn.

    The result is empty if the target is not in the folders, as when it comes from an installed package.
    """
    sources: dict[str, tuple[str, str]] = {}
    wanted = [target]
    while wanted:
        parts = wanted.pop().split(".")
        for depth in range(1, len(parts) + 1):  # "a.b.step" may need the modules a, a.b and a.b.step
            name = ".".join(parts[:depth])
            stem = Path(*parts[:depth])
            paths = (path for folder in folders for path in (folder / stem / "__init__.py", folder / f"{stem}.py"))
            path = next((path for path in paths if path.is_file()), None)
            if path is None or name in sources or parts[0] in ("drapsweep", *sys.stdlib_module_names):
                continue
            text = importlib.util.decode_source(path.read_bytes())
            _compile_cached(str(path), text)  # raises any SyntaxError now, with the file's name
            sources[name] = str(path), text
            wanted += imported_names(ast.parse(text), name if path.name == "__init__.py" else name.rpartition(".")[0])
            for parent_depth in range(1, depth):  # a parent folder without an __init__.py becomes an empty package
                sources.setdefault(".".join(parts[:parent_depth]), ("__init__.py", ""))
    return sources


@functools.lru_cache(maxsize=256)
def _compile_cached(file: str, text: str) -> CodeType:
    return compile(text, file, "exec")


class _SourceImporter(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """An importer of modules from source text that is held in memory."""

    def __init__(self, sources: Sources) -> None:
        self._sources = sources

    def find_spec(self, fullname: str, path: Any, target: ModuleType | None = None) -> ModuleSpec | None:
        if fullname not in self._sources:
            return None
        is_package = self._sources[fullname][0].endswith("__init__.py")
        # `load_once` reads this state, to notice an edit of a module that a loader imports only in its body.
        return ModuleSpec(fullname, self, loader_state=dict(self._sources), is_package=is_package)

    def exec_module(self, module: ModuleType) -> None:
        module.__file__, text = self._sources[module.__name__]
        exec(_compile_cached(module.__file__, text), vars(module))


@contextlib.contextmanager
def import_target(target: str, sources: Sources) -> Iterator[Any]:
    """Yield the target from new copies of its modules, so that no state survives from another run.

    Without `sources`, the target is imported in the usual way.
    """
    if not sources:
        yield pkgutil.resolve_name(target)
        return
    with _IMPORT_LOCK:
        importer = _SourceImporter(sources)
        hidden = {name: sys.modules.pop(name) for name in sources if name in sys.modules}
        sys.meta_path.insert(0, importer)
        try:
            module, _, name = target.rpartition(".")
            if module in sources:  # resolve_name would hide an ImportError from inside the module
                yield getattr(importlib.import_module(module), name)
            else:
                yield pkgutil.resolve_name(target)
        finally:
            sys.meta_path.remove(importer)
            for name in sources:
                sys.modules.pop(name, None)
            sys.modules.update(hidden)


_TRACKING_ID_INDEX = 4  # the index of the tracking id among the arguments of cloudpickle's _make_skeleton_class


def pickle_function(function: Any, reachable: ReachableObjects) -> bytes:
    """Pickle a function, and include by value what it uses from modules that are not installed.

    Workers could not import those modules. `reachable` lists the objects that the function uses.
    """
    import cloudpickle

    used = {defining_module(value) for value in reachable.values} - cloudpickle.list_registry_pickle_by_value()
    modules = [sys.modules[name] for name in used if name in sys.modules and _is_users_source(name)]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(function))
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _is_users_source(name: str) -> bool:
    """Return whether an imported module is a Python source file outside any installed package."""
    module = sys.modules[name]
    is_source = str(getattr(module, "__file__", "")).endswith(".py")
    return is_source and module.__name__ == name and not is_installed(name)


class _FreshClassUnpickler(pickle.Unpickler):
    """An unpickler that makes a new copy of each class that was pickled by value.

    cloudpickle would otherwise reuse a class that it has seen before. That class would carry the state of another run,
    and loading it would reset the user's own copy.
    """

    def find_class(self, module: str, name: str) -> Any:
        loaded = super().find_class(module, name)
        if name != "_make_skeleton_class":
            return loaded
        return lambda *given: loaded(*given[:_TRACKING_ID_INDEX], None, *given[_TRACKING_ID_INDEX + 1 :])


def unpickle_function(content: bytes) -> Any:
    """Load a pickle from `pickle_function`, with new copies of its classes."""
    return _FreshClassUnpickler(io.BytesIO(content)).load()
