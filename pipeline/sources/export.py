"""The export of a function that was given as a Python object, as modules that build the same function again.

The modules hold the source of the function and of the user's functions and classes that it uses, and the present values
of the variables that those use. They hold nothing else of the script or the notebook, so importing them starts no
study. Each of the user's namespaces gets a module of its own, so that their names cannot clash.
"""

import ast
import base64
import copy
import functools
import hashlib
import inspect
import io
import itertools
import keyword
import math
import pickle
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from drapsweep.pipeline.sources.definitions import (
    Definition,
    FunctionNode,
    NoSourceError,
    find_class,
    find_function,
    written_methods,
)
from drapsweep.pipeline.worker.usercode import import_target
from drapsweep.solver.data_file import DataFile
from drapsweep.solver.description import describe_reachable
from drapsweep.solver.reachability import (
    ReachableObjects,
    defining_module,
    global_names,
    is_installed,
    nested_code_objects,
)

_MAX_LISTED_NUMBERS = 256  # a larger array is written as a pickle
_HEADER = '''\
"""drapsweep wrote this module from {origin}, with the values that the code used when the study ran."""

from __future__ import annotations
'''


def _is_users(value: Any) -> bool:
    """Return whether a module, a function, a class or an instance's class is defined outside any installed package."""
    return not is_installed(defining_module(value))


def _is_literal(value: Any) -> bool:
    """Return whether the value is immutable, and its repr is source that gives the same value."""
    if type(value) is tuple:
        return all(map(_is_literal, value))
    return math.isfinite(value) if type(value) is float else type(value) in (bool, int, str, bytes, type(None))


def _library_path(value: Any) -> tuple[str, str] | None:
    """Return the installed module that has a function or a class, and its name there, or None if there is none."""
    name = getattr(value, "__name__", None)
    module = getattr(value, "__module__", None) or type(value).__module__
    if isinstance(name, str) and is_installed(module) and getattr(sys.modules.get(module), name, None) is value:
        return module, name
    return None


class _DataPickler(pickle.Pickler):
    """A pickler that refuses the user's own code, which a pickle could only name."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | FunctionType) and _is_users(value):
            raise NoSourceError(f"{value.__name__} is held by an object of a library, which has no source")
        return NotImplemented


@dataclass
class _Module:
    """One module that is being written, which stands for one of the user's namespaces."""

    name: str
    scope: Mapping[str, Any]  # the variables of that namespace
    statements: list[str] = field(default_factory=list)
    bound: set[str] = field(default_factory=set)  # the names that have been given a value, or are about to get one
    imports: dict[str, str] = field(default_factory=dict)  # the name that `import_module` has given to each module

    def new_name(self, hint: str) -> str:
        """Return an unused name that is like the hint."""
        name = re.sub(r"\W", "_", hint.strip("<>"))
        while name in self.bound or name in self.scope or keyword.iskeyword(name):
            name += "_"
        self.bound.add(name)
        return name

    def import_module(self, module: str) -> str:
        """Import a module under a name that the user's code does not have, and return that name."""
        if module not in self.imports:
            self.imports[module] = self.new_name(f"_{module}")
            self.statements.append(f"import {module} as {self.imports[module]}")
        return self.imports[module]

    @property
    def text(self) -> str:
        text = _HEADER.format(origin=self.scope.get("__name__", "a script"))
        for before, statement in itertools.pairwise(["", *self.statements]):
            text += "\n\n" * ("\n" in before + statement) + f"{statement}\n"
        return text


class _Exporter:
    """A writer of the modules for one function. `modules` holds them, by the id of their namespace."""

    def __init__(self, name: str, root: Any) -> None:
        self._name = name
        self._attributes = ReachableObjects(root).names
        self.modules: dict[int, _Module] = {}
        # The module and the name of each object that has been written, by its id. The object is kept alive with them.
        self._written: dict[int, tuple[_Module, str, Any]] = {}
        self.pickled_types: set[type] = set()  # the classes of the objects that were written as pickles
        self._in_progress: set[int] = set()
        self._cell_uses: dict[int, list[bool]] = {}  # for each closure's variable, whether each function assigns it

    def module_for(self, scope: Mapping[str, Any]) -> _Module:
        if id(scope) not in self.modules:
            suffix = f"_{len(self.modules) + 1}" if self.modules else ""
            self.modules[id(scope)] = _Module(f"{self._name}{suffix}", scope)
        return self.modules[id(scope)]

    def _bind(self, module: _Module, names: Iterable[str]) -> None:
        """Give each of these global variables its present value in the module, unless it has one or is a built-in."""
        for name in names:
            if name in module.bound or name not in module.scope:
                continue
            value = module.scope[name]
            if id(value) in self._in_progress and id(value) not in self._written:
                continue  # `_remember` binds it, before any function can run
            module.bound.add(name)
            if isinstance(value, ModuleType) and not _is_users(value):
                module.statements.append(f"import {value.__name__}" + f" as {name}" * (name != value.__name__))
                self._import_submodules(value, module)
            elif path := _library_path(value):
                module.statements.append(f"from {path[0]} import {path[1]}" + f" as {name}" * (name != path[1]))
            elif (expression := self.express(value, module, name)) != name:
                module.statements.append(f"{name} = {expression}")

    def _import_submodules(self, package: ModuleType, module: _Module) -> None:
        """Import the submodules that the code reaches as attributes, since their package may not import them."""
        for attribute in sorted(self._attributes):
            name = f"{package.__name__}.{attribute}"
            if getattr(submodule := sys.modules.get(name), "__name__", None) == name and submodule:
                module.import_module(name)
                self._import_submodules(submodule, module)

    def _refer(self, home: _Module, name: str, module: _Module) -> str:
        return name if home is module else f"{module.import_module(home.name)}.{name}"

    def _remember(self, value: Any, module: _Module, name: str, expression: str) -> None:
        """Assign an object to a name, so that everything that refers to the object gets the same one."""
        if expression != name:
            module.statements.append(f"{name} = {expression}")
        module.bound.add(name)
        self._written[id(value)] = module, name, value
        self._bind(module, [each for each in sorted(self._attributes) if module.scope.get(each) is value])

    def _name_for(self, value: Any, module: _Module, hint: str) -> str:
        return hint if module.scope.get(hint) is value else module.new_name(hint)

    def express(self, value: Any, module: _Module, hint: str = "value") -> str:
        """Write whatever a value needs, and return an expression for it in the module. `hint` is a name for it."""
        if _is_literal(value):
            return repr(value)
        if isinstance(value, ModuleType):
            if not _is_users(value):
                self._import_submodules(value, module)
                return module.import_module(value.__name__)
            home = self.module_for(vars(value))
            self._bind(home, sorted(self._attributes))
            return module.import_module(home.name)
        if path := _library_path(value):
            return f"{module.import_module(path[0])}.{path[1]}"
        if id(value) not in self._written:
            if id(value) in self._in_progress:
                raise NoSourceError(f"{hint} refers to itself in a way that source cannot express")
            self._in_progress.add(id(value))
            self._write(value, module, hint)
        home, name, _ = self._written[id(value)]
        return self._refer(home, name, module)

    def _write(self, value: Any, module: _Module, hint: str) -> None:
        if isinstance(value, FunctionType) and _is_users(value):
            self._write_function(value, module, hint)
        elif isinstance(value, type) and _is_users(value):
            self._write_class(value)
        elif _is_users(value):
            self._write_instance(value, module, hint)
        elif (
            isinstance(inner := inspect.unwrap(value), FunctionType)
            and _is_users(inner)
            and not inspect.ismethod(value)
        ):
            self._write_decorated(value, inner)
        else:
            self._remember(value, module, self._name_for(value, module, hint), self._construct(value, module))
            if type(value) is functools.partial:
                self._write_attributes(value, vars(value))

    def _construct(self, value: Any, module: _Module) -> str:
        """Return an expression that builds a container, an array, or another object of an installed class."""
        express: Callable[[Any], str] = functools.partial(self.express, module=module)
        kind = type(value)
        if kind is list:
            return f"[{', '.join(map(express, value))}]"
        if kind is dict:
            return "{" + ", ".join(f"{express(key)}: {express(item)}" for key, item in value.items()) + "}"
        if kind in (tuple, set, frozenset):
            return (
                f"{kind.__name__}({self._construct(list(value) if kind is tuple else sorted(value, key=repr), module)})"
            )
        if kind in (float, complex):
            return f"{kind.__name__}({str(value)!r})"
        if kind in (DataFile, type(Path())):
            return f"{express(DataFile if kind is DataFile else Path)}({str(value)!r})"
        if kind is SimpleNamespace:
            return f"{express(kind)}(**{self._construct(vars(value), module)})"
        if kind is functools.partial:
            named = [f"{name}={express(item)}" for name, item in value.keywords.items()]
            return f"{express(kind)}({', '.join([*map(express, (value.func, *value.args)), *named])})"
        if kind is MethodType or (kind is BuiltinFunctionType and value.__self__ is not None):
            return f"{express(value.__self__)}.{value.__name__}"
        if kind is np.ndarray and 0 < value.size <= _MAX_LISTED_NUMBERS and value.flags.c_contiguous:  # noqa: SIM102
            if value.dtype.kind in "biuf" and _is_literal(tuple(value.ravel().tolist())):
                return f"{express(np.array)}({value.tolist()}, {value.dtype.str!r})"
        self.pickled_types.add(kind)
        content = io.BytesIO()
        _DataPickler(content, protocol=4).dump(value)
        encoded = base64.b64encode(content.getvalue()).decode()
        return f"{module.import_module('pickle')}.loads({express(base64.b64decode)}({encoded!r}))"

    def _write_attributes(self, value: Any, attributes: Mapping[str, Any]) -> None:
        module, name, _ = self._written[id(value)]
        for attribute, item in attributes.items():
            expression = self.express(item, module, attribute)
            if attribute == "__wrapped__":
                module.statements.append(f"{self.express(functools.update_wrapper, module)}({name}, {expression})")
            elif isinstance(value, type | FunctionType):
                module.statements.append(f"{name}.{attribute} = {expression}")
            else:  # this also serves for a frozen dataclass
                module.statements.append(f"object.__setattr__({name}, {attribute!r}, {expression})")

    def _write_instance(self, value: Any, module: _Module, hint: str) -> None:
        """Write an instance of a user's class from its state, as pickle would. Its `__init__` is not called again."""
        reduced: list[Any] = [*value.__reduce_ex__(2), None]
        build, arguments, state, *items = reduced[:5]
        if any(items):
            raise NoSourceError(f"{hint} is a container of your own class {type(value).__name__}")
        listed = [self.express(each, module) for each in arguments]
        function = f"{listed[0]}.__new__" if build.__name__ == "__newobj__" else self.express(build, module)
        name = self._name_for(value, module, hint)
        self._remember(value, module, name, f"{function}({', '.join(listed)})")
        if state and hasattr(value, "__setstate__"):
            module.statements.append(f"{name}.__setstate__({self.express(state, module)})")
        else:
            for attributes in filter(None, state if isinstance(state, tuple) else [state]):  # a tuple also has slots
                self._write_attributes(value, attributes)

    def _bind_names_in(self, module: _Module, nodes: Iterable[ast.AST | None]) -> None:
        """Bind the global variables in some expressions, including those in annotations that are in quotes."""
        for node in (node for each in nodes if each for node in ast.walk(each)):
            if isinstance(node, ast.Name):
                self._bind(module, [node.id])
            elif isinstance(node, ast.arg) and isinstance(node.annotation, ast.Constant):
                self._bind(module, re.findall(r"\w+", str(node.annotation.value)))

    def _bind_globals(self, module: _Module, function: FunctionType) -> None:
        self._bind(module, [name for code in nested_code_objects(function.__code__) for name in global_names(code)])

    def _function_source(self, function: FunctionType, found: Definition[FunctionNode], module: _Module) -> str:
        """Return a function's source without its decorators, and with the present values of its defaults."""
        node = copy.deepcopy(found.node)
        arguments = node.args
        self._bind_names_in(module, [each for each in ast.iter_child_nodes(arguments) if isinstance(each, ast.arg)])
        self._bind_names_in(module, [getattr(node, "returns", None)])

        def to_tree(value: Any) -> ast.expr:
            return ast.parse(self.express(value, module, "default"), mode="eval").body

        named = function.__kwdefaults__ or {}
        arguments.defaults = list(map(to_tree, function.__defaults__ or ()))
        arguments.kw_defaults = [
            to_tree(named[each.arg]) if each.arg in named else None for each in arguments.kwonlyargs
        ]
        if ast.dump(node) != ast.dump(found.node):
            node.col_offset = 1  # the text as written no longer fits the tree
        return Definition(node, found.text).as_written(with_decorators=False)

    def _check_unshared(self, function: FunctionType, node: FunctionNode) -> None:
        """Raise NoSourceError if two closures share a variable that one of them assigns. Each would get a copy."""
        assigned = {name for each in ast.walk(node) if isinstance(each, ast.Nonlocal) for name in each.names}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            uses = self._cell_uses.setdefault(id(cell), [])
            uses.append(name in assigned)
            if len(uses) > 1 and any(uses):
                raise NoSourceError(f"several functions share the nonlocal variable {name}")

    def _write_function(self, function: FunctionType, module: _Module, hint: str) -> None:
        """Write a function. A closure is defined inside a factory, whose arguments are the closure's variables."""
        found = find_function(function)
        home = self.module_for(function.__globals__)
        code = function.__code__
        cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
        closure = {name: cell.cell_contents for name, cell in cells if cell.cell_contents is not function}
        self._check_unshared(function, found.node)
        self._bind_globals(home, function)
        source = self._function_source(function, found, home)
        is_lambda = isinstance(found.node, ast.Lambda)
        has_its_name = home.scope.get(code.co_name) is function
        if is_lambda and not code.co_freevars:
            self._remember(function, home, self._name_for(function, home, hint), source)
        elif has_its_name and not code.co_freevars:
            home.statements.append(source)
            self._remember(function, home, code.co_name, code.co_name)
        else:
            factory = home.new_name(f"make_{code.co_name.strip('<>')}")
            body = f"return {source}" if is_lambda else f"{source}\nreturn {code.co_name}"
            tree = ast.parse(f"def {factory}({', '.join(closure)}): pass")
            tree.body[0].body = ast.parse(body).body  # type: ignore[attr-defined]
            home.statements.append(ast.unparse(tree))
            # The factory is called where the closure is needed, since its variables may come from there.
            arguments = ", ".join(f"{name}={self.express(value, module, name)}" for name, value in closure.items())
            call = f"{self._refer(home, factory, module)}({arguments})"
            self._remember(function, module, self._name_for(function, module, hint), call)
        self._write_attributes(function, vars(function))

    def _write_decorated(self, wrapper: Any, function: FunctionType) -> None:
        """Write a function that a library's decorator has wrapped, such as `load_once` or `numba.njit`."""
        found = find_function(function)
        home = self.module_for(function.__globals__)
        name = function.__code__.co_name
        if function.__closure__ or home.scope.get(name) is not wrapper or not getattr(found.node, "decorator_list", ()):
            raise NoSourceError(f"{name} is wrapped by a library, but not by a decorator on a def at the top level")
        self._bind_globals(home, function)
        self._bind_names_in(home, [found.node.args, *found.node.decorator_list])  # type: ignore[union-attr]
        home.statements.append(found.as_written(with_decorators=True))
        self._remember(wrapper, home, name, name)

    def _write_class(self, kind: type) -> None:
        found = find_class(kind)
        methods = list(written_methods(kind))
        if any(set(each.__code__.co_freevars) - {"__class__"} for each in methods if not hasattr(each, "__wrapped__")):
            raise NoSourceError(f"the class {kind.__name__} uses variables of the function that defines it")
        home = self.module_for(methods[0].__globals__ if methods else vars(sys.modules[kind.__module__]))
        node = found.node
        # These parts run when the class is defined. The bodies of the methods run later.
        headers = [
            part
            for each in node.body
            for part in ([each.args, *each.decorator_list] if isinstance(each, ast.FunctionDef) else [each])
        ]
        self._bind_names_in(home, [*node.decorator_list, *node.bases, *node.keywords, *headers])
        home.statements.append(found.as_written(with_decorators=True))
        self._remember(kind, home, kind.__name__, kind.__name__)
        for method in methods:
            self._bind_globals(home, method)


def _describe_values(function: Any, pickled_types: set[type]) -> str:
    """Describe all that a function uses, but not its bytecode, which depends on the layout of the source.

    An object that was pickled counts only by its class, because its copy need not give the same pickle again.
    """
    from dask.base import tokenize

    reach = ReachableObjects(function)
    reach.values = [
        f"{each.co_name} {each.co_varnames} {sorted(each.co_names)}" if isinstance(each, CodeType) else each
        for each in reach.values
    ]
    return describe_reachable(reach, lambda each: repr(type(each)) if type(each) in pickled_types else tokenize(each))


def hash_values(function: Any) -> str:
    """Return a hash of the values that a function uses, without its code."""
    from dask.base import tokenize

    reach = ReachableObjects(function)
    reach.values = [each for each in reach.values if not isinstance(each, CodeType)]
    return hashlib.sha256(describe_reachable(reach, tokenize).encode(errors="backslashreplace")).hexdigest()


def export_function(function: Any, module: str, name: str) -> tuple[str, dict[str, str]]:
    """Return a target that gives a function, a class or a callable instance again, and the files that define it.

    The target is like `module.name`. Raise NoSourceError if the files cannot be written, or give something else.
    """
    try:
        exporter = _Exporter(module, function)
        own = (each for each in ReachableObjects(function).values if isinstance(each, FunctionType) and _is_users(each))
        root = exporter.module_for(next((each.__globals__ for each in own), {}))
        expression = exporter.express(function, root, name)
        if expression != name:
            name = root.new_name(name) if name in root.bound else name
            root.statements.append(f"{name} = {expression}")
        texts = {each.name: each.text for each in exporter.modules.values()}
        with import_target(f"{module}.{name}", {each: (f"{each}.py", text) for each, text in texts.items()}) as again:
            is_same = len({_describe_values(each, exporter.pickled_types) for each in (function, again)}) == 1
    except NoSourceError:
        raise
    except Exception as error:  # the user's objects may raise anything, and that must not stop their study
        raise NoSourceError(f"it cannot be built again from source ({type(error).__name__}: {error})") from None
    if not is_same:
        raise NoSourceError("it, or something that it uses, has been changed since it was defined")
    return f"{module}.{name}", {f"{each}.py": text for each, text in texts.items()}
