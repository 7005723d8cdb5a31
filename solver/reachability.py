"""A search for all the code, values, functions and classes that a user's function can reach.

The result is used to fingerprint the function, to send it to the workers, and to find out whether it computes its own
FFTs. The function that the search starts from is the root. "Own" code is code that is not installed with Python or with
a package. The root's package counts as own code, even if it is installed.
"""

import builtins
import contextlib
import dis
import functools
import inspect
import sys
import sysconfig
from collections import ChainMap, deque
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

_PACKAGE_FOLDERS = frozenset(("site-packages", "dist-packages"))
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))
_GENERATED_ATTRIBUTES = (
    "_abc_impl",
    "__repr__",
    "__eq__",
    "__hash__",
    "__replace__",
    "__annotate__",
    "__annotate_func__",
)
_CODE_CACHE_SIZE = 256
_CONTAINERS = (list, tuple, deque, set, frozenset, Mapping, SimpleNamespace)
_WRAPPERS = (functools.partial, MethodType, property, functools.cached_property)


def defining_module(value: Any) -> str:
    """Return the name of the module that holds a value's code.

    A decorator's wrapper belongs to the decorator's module, even if it has copied the wrapped function's `__module__`.
    """
    if isinstance(value, ModuleType):
        return value.__name__
    if isinstance(value, FunctionType):
        return str(value.__globals__.get("__name__") or "__main__")
    kind = value if isinstance(value, type) else type(value)
    # `__weakref__` or `__slots__` shows that a class is written in Python, and is not a real built-in type.
    is_python = any({"__weakref__", "__slots__"} & vars(base).keys() for base in kind.__mro__)
    if is_python and kind.__module__ == "builtins":  # `exec` gives a class this module when no `__name__` is set.
        return "__main__"
    return kind.__module__


@functools.cache
def _is_in_install_record(file: Path, depth: int) -> bool:
    """Return whether a package's RECORD file, at most `depth` folders above `file`, lists the file as installed.

    The folder alone cannot tell, since `pip install --target` may write to a folder that also has the user's files.
    """
    for folder in file.parents[:depth]:
        entry = f"{file.relative_to(folder).as_posix()},"
        for record in folder.glob("*.dist-info/RECORD"):
            with contextlib.suppress(OSError):
                lines = record.read_text("utf-8", errors="replace").splitlines()
                if any(line.startswith(entry) for line in lines):
                    return True
    return False


def is_installed(module: str) -> bool:
    """Return whether a module comes with Python, with a package or with drapsweep, and so is not the user's own."""
    package = module.partition(".")[0]
    if package in ("drapsweep", *sys.builtin_module_names):
        return True
    file = getattr(sys.modules.get(module), "__file__", None)
    if package == "__main__" or not file:
        return False
    return is_installed_file(module, Path(file))


def is_installed_file(module: str, path: Path) -> bool:
    """Return whether the file of a module, which need not be imported, comes with Python or with a package."""
    if not _PACKAGE_FOLDERS.isdisjoint(path.parts) or path.is_relative_to(_STANDARD_LIBRARY):
        return True
    # A RECORD is in the folder that holds the top package. That is 2 folders up from a/b.py, and from a/__init__.py.
    depth = len(module.split("."))
    if path.name.startswith("__init__."):
        depth += 1
    return _is_in_install_record(path, depth)


def get_stored_attribute(value: Any, name: str, default: Any = None) -> Any:
    """Return an attribute as `getattr` does, but without calling the object's `__getattr__`.

    A user's `__getattr__` may answer to every name, or raise any exception.
    """
    try:
        return object.__getattribute__(value, name)
    except AttributeError:
        return default


def _slot_names(kind: type) -> Iterator[str]:
    for base in kind.__mro__:
        slots = vars(base).get("__slots__", ())
        yield from [slots] if isinstance(slots, str) else slots


def nested_code_objects(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code_objects(constant)


@functools.lru_cache(maxsize=_CODE_CACHE_SIZE)
def global_names(code: CodeType) -> list[str]:
    """Return the global names that a code object loads.

    `co_names` would not do, because it also holds attribute names, and a notebook may have variables of those names.
    """
    return [each.argval for each in dis.get_instructions(code) if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")]


def _closure_values(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # The closure's variable has not been assigned yet.
            continue


def _is_generated_attribute(name: str, value: Any) -> bool:
    """Return whether a class attribute was added by Python, and not by the class's author."""
    if inspect.ismemberdescriptor(value) or name in _GENERATED_ATTRIBUTES:
        return True
    return name.startswith("__") and not callable(value)


def _unwrap(function: Any) -> Any:
    """Return the function inside any partials, bound methods and decorators."""
    if isinstance(function, functools.partial):
        return _unwrap(function.func)
    if isinstance(function, MethodType):
        return _unwrap(function.__func__)
    return inspect.unwrap(function)


class ReachableObjects:
    """The objects that can be reached from a root function or class, without looking inside installed code.

    `values` lists the root and everything that it reaches. Their order depends only on the objects themselves, and an
    object may appear more than once.
    """

    def __init__(self, root: Any) -> None:
        self._package = defining_module(_unwrap(root)).partition(".")[0]
        self._visited: set[int] = set()
        self._installed = functools.cache(is_installed)
        self.values: list[Any] = []
        waiting = [root]
        while waiting:
            value = waiting.pop()
            self.values.append(value)
            if isinstance(value, tuple) or id(value) not in self._visited:
                self._visited.add(id(value))
                waiting += reversed(list(self._parts(value)))

    @functools.cached_property
    def codes(self) -> list[CodeType]:
        return [value for value in self.values if isinstance(value, CodeType)]

    @functools.cached_property
    def names(self) -> set[str]:
        """The name of every global, attribute and module that appears in the code."""
        return {name for code in self.codes for name in code.co_names}

    def is_own(self, value: Any) -> bool:
        """Return whether a value is defined in the user's own code, or in the root's package."""
        module = defining_module(value)
        is_in_root_package = module != "builtins" and module.partition(".")[0] == self._package
        return is_in_root_package or not self._installed(module)

    def is_traversed(self, value: Any) -> bool:
        """Return whether the search looks inside a value, so that its parts are in `values` and describe it fully."""
        return self.is_own(value) or isinstance(value, _CONTAINERS + _WRAPPERS) or hasattr(value, "__wrapped__")

    def _function_parts(self, function: FunctionType) -> Iterator[Any]:
        """Yield a function's code objects, defaults, closure values, globals and attributes.

        If the function uses `helpers.f`, and `helpers` is one of the user's own modules, also yield `f`.
        """
        codes = list(nested_code_objects(function.__code__))
        names = list(dict.fromkeys(name for code in codes for name in code.co_names))
        scope = ChainMap(function.__globals__, vars(builtins))
        referenced = [
            *(function.__defaults__ or ()),
            *(function.__kwdefaults__ or {}).values(),
            *_closure_values(function),
        ]
        referenced += [scope[name] for code in codes for name in global_names(code) if name in scope]
        modules = [each for each in referenced if isinstance(each, ModuleType)]
        for module in modules:  # The loop appends to this list, so that it visits submodules too.
            if self.is_own(module):
                named = [vars(module)[name] for name in names if name in vars(module)]
                referenced += named
                modules += [each for each in named if isinstance(each, ModuleType) and each not in modules]
        yield from codes
        yield from referenced
        yield from vars(function).values()

    def _parts(self, value: Any) -> Iterator[Any]:
        """Yield the objects that a value refers to directly, or nothing if the search does not look inside it."""
        if isinstance(value, _CONTAINERS) and self.is_own(value):  # a user's own container class, such as a NamedTuple
            yield type(value)
        if isinstance(value, list | tuple | deque):
            yield from value
        elif isinstance(value, SimpleNamespace):
            yield from vars(value).items()
        elif isinstance(value, set | frozenset):
            yield from sorted(value, key=repr)
        elif isinstance(value, Mapping):
            yield from value.items()
        elif isinstance(value, functools.partial):
            yield from (value.func, value.args, value.keywords)
        elif isinstance(value, MethodType):
            yield from (value.__func__, value.__self__)
        elif isinstance(value, property):
            yield from (value.fget, value.fset)
        elif isinstance(value, functools.cached_property):
            yield value.func
        elif isinstance(value, ModuleType):
            return
        elif self.is_own(value):
            yield from self._own_object_parts(value)
        elif (wrapped := getattr(value, "__wrapped__", None)) is not None:  # a library's cache or JIT wrapper
            yield wrapped

    def _own_object_parts(self, value: Any) -> Iterator[Any]:
        """Yield the objects that one of the user's own functions, classes or instances refers to directly."""
        if isinstance(value, FunctionType):
            yield from self._function_parts(value)
        elif isinstance(value, type):
            yield from value.__bases__
            yield from (item for item in sorted(vars(value).items()) if not _is_generated_attribute(*item))
        else:
            yield type(value)
            yield from get_stored_attribute(value, "__dict__", {}).items()
            yield from (get_stored_attribute(value, name) for name in _slot_names(type(value)))
