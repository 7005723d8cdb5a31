"""Users' code on its way to the workers.

Files are collected on the driver, sent as text, and imported afresh for every run. Functions that have no file are
pickled by value.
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

from drapsweep.solver.reach import Reach, is_installed, module_of

Sources = Mapping[str, tuple[str, str]]  # module name → file name, text
_IMPORTING = threading.RLock()


def _imports(text: str, package: str) -> Iterator[str]:
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with contextlib.suppress(ImportError):  # a bad relative import is reported when the module runs
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in node.names)


def collect(target: str, folders: Sequence[Path]) -> Sources:
    """The files in the folders that define a dotted target, and those there that they import; none if installed."""
    sources: dict[str, tuple[str, str]] = {}
    wanted = [target]
    while wanted:
        parts = wanted.pop().split(".")
        for depth in range(1, len(parts) + 1):
            name = ".".join(parts[:depth])
            stem = Path(*parts[:depth])
            paths = (path for folder in folders for path in (folder / stem / "__init__.py", folder / f"{stem}.py"))
            path = next((path for path in paths if path.is_file()), None)
            if path is None or name in sources or parts[0] in ("drapsweep", *sys.stdlib_module_names):
                continue
            text = importlib.util.decode_source(path.read_bytes())
            _compiled(str(path), text)
            sources[name] = str(path), text
            wanted += _imports(text, name if path.name == "__init__.py" else name.rpartition(".")[0])
            for above in range(1, depth):  # folders without an __init__.py
                sources.setdefault(".".join(parts[:above]), ("__init__.py", ""))
    return sources


@functools.lru_cache(maxsize=256)
def _compiled(file: str, text: str) -> CodeType:
    return compile(text, file, "exec")


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def __init__(self, sources: Sources) -> None:
        self._sources = sources

    def find_spec(self, fullname: str, path: Any, target: ModuleType | None = None) -> ModuleSpec | None:
        if fullname not in self._sources:
            return None
        return ModuleSpec(fullname, self, is_package=self._sources[fullname][0].endswith("__init__.py"))

    def exec_module(self, module: ModuleType) -> None:
        module.__file__, text = self._sources[module.__name__]
        exec(_compiled(module.__file__, text), vars(module))


@contextlib.contextmanager
def imported(target: str, sources: Sources) -> Iterator[Any]:
    """The target, from new copies of its modules, so that no state survives from another run."""
    if not sources:
        yield pkgutil.resolve_name(target)
        return
    with _IMPORTING:
        importer = _Importer(sources)
        hidden = {name: sys.modules.pop(name) for name in sources if name in sys.modules}
        sys.meta_path.insert(0, importer)
        try:
            module, _, name = target.rpartition(".")
            if module in sources:  # resolve_name would pass over an ImportError from inside the module
                yield getattr(importlib.import_module(module), name)
            else:
                yield pkgutil.resolve_name(target)
        finally:
            sys.meta_path.remove(importer)
            for name in sources:
                sys.modules.pop(name, None)
            sys.modules.update(hidden)


_TRACKING_ID = 4  # its place among the arguments of cloudpickle's _make_skeleton_class


def pickled(function: Any, reach: Reach) -> bytes:
    """With all that it reaches of modules that are not installed, which workers could not import."""
    import cloudpickle

    used = {module_of(value) for value in reach.values} - cloudpickle.list_registry_pickle_by_value()
    modules = [sys.modules[name] for name in used if name in sys.modules and _is_users_source(name)]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(function))
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _is_users_source(name: str) -> bool:
    module = sys.modules[name]
    is_source = str(getattr(module, "__file__", "")).endswith(".py")
    return is_source and module.__name__ == name and not is_installed(name)


class _Unpickler(pickle.Unpickler):
    """cloudpickle would find a class that it has seen, with another run's state, and reset the user's own copy."""

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if name != "_make_skeleton_class":
            return found
        return lambda *given: found(*given[:_TRACKING_ID], None, *given[_TRACKING_ID + 1 :])


def unpickled(content: bytes) -> Any:
    return _Unpickler(io.BytesIO(content)).load()
