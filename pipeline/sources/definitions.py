"""The search for the text that defines a function or a class, in its file or in a notebook's cells."""

import __future__

import ast
import contextlib
import linecache
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType, FunctionType
from typing import Generic, TypeVar

from drapsweep.solver.reachability import nested_code_objects

FunctionNode = ast.FunctionDef | ast.Lambda
_NodeT = TypeVar("_NodeT", bound=FunctionNode | ast.ClassDef)


class NoSourceError(Exception):
    """An error whose message says why a Python object cannot be written as source."""


@dataclass(frozen=True)
class Definition(Generic[_NodeT]):
    """The syntax tree of one definition, and the text of the whole file or cell that it is in."""

    node: _NodeT
    text: str

    def as_written(self, *, with_decorators: bool) -> str:
        """Return the definition's source. One at the top level keeps its comments and its layout."""
        node = self.node
        if node.col_offset or isinstance(node, ast.Lambda):
            lines = ast.unparse(node).split("\n")
            return "\n".join(lines[0 if with_decorators else len(getattr(node, "decorator_list", ())) :])
        first = _first_line(node) if with_decorators else node.lineno
        return "\n".join(self.text.split("\n")[first - 1 : node.end_lineno])


def _first_line(node: FunctionNode | ast.ClassDef) -> int:
    return min(each.lineno for each in (node, *getattr(node, "decorator_list", ())))


def _compiles_to(tree: ast.Module, code: CodeType) -> bool:
    """Return whether a file's tree gives this very code, which shows that the file has not been edited since."""
    flags = code.co_flags & __future__.annotations.compiler_flag | ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
    # IPython compiles a cell statement by statement, and that can give other bytecode than compiling it whole.
    alone = [each for each in tree.body if code.co_firstlineno <= (each.end_lineno or 0)][:1]
    for body in (alone, tree.body):
        if code in nested_code_objects(compile(ast.Module(body, []), code.co_filename, "exec", flags, True)):
            return True
    return False


def _parse(text: str) -> ast.Module:
    with contextlib.suppress(SyntaxError, ValueError):
        return ast.parse(text)
    return ast.Module([], [])


def _covers(node: ast.Lambda, code: CodeType) -> bool:
    """Return whether the body of a lambda holds every part of the source that the code was compiled from."""
    start = node.body.lineno, node.body.col_offset
    end = node.body.end_lineno or 0, node.body.end_col_offset or 0
    spans = [(line, column or 0, last) for line, _, column, last in code.co_positions() if line and (column or last)]
    return all(start <= (line, column) <= end for line, column, _ in spans)


def find_function(function: FunctionType) -> Definition[FunctionNode]:
    """Return the definition of a function or a lambda, or raise NoSourceError."""
    code = function.__code__
    linecache.checkcache(code.co_filename)
    text = "".join(linecache.getlines(code.co_filename, function.__globals__))
    with warnings.catch_warnings(action="ignore"):  # the user has seen them when the text was first compiled
        tree = _parse(text)
        is_current = _compiles_to(tree, code)
    # Python 3.13 keeps the text of `python -c` under "<string>", which is also the name of all code from `exec`.
    if not text or (code.co_filename == "<string>" and not is_current):
        raise NoSourceError(f"Python has kept no source of {code.co_name}, which was defined in {code.co_filename}")
    nodes = [
        node
        for node in ast.walk(tree)
        if isinstance(node, FunctionNode)
        and _first_line(node) == code.co_firstlineno
        and getattr(node, "name", "<lambda>") == code.co_name
    ]
    if len(nodes) > 1:  # the walk gives inner lambdas last
        nodes = [node for node in nodes if isinstance(node, ast.Lambda) and _covers(node, code)]
    if not is_current or not nodes:
        raise NoSourceError(f"{code.co_filename} no longer has the source that {code.co_name} was compiled from")
    return Definition(nodes[-1], text)


def written_methods(kind: type) -> Iterator[FunctionType]:
    """Yield the functions in a class's own attributes, without those that a library such as dataclasses has made."""
    for value in vars(kind).values():
        parts = [getattr(value, name, None) for name in ("__func__", "__wrapped__", "fget", "fset", "func")]
        for each in (value, *parts):
            if not isinstance(each, FunctionType) or each.__globals__.get("__name__") != kind.__module__:
                continue
            if not each.__code__.co_qualname.startswith("__create_fn__"):
                yield each


def _module_texts(module: str) -> list[str]:
    """Return the text of a module's file, or the cells of a notebook with the latest first."""
    if file := getattr(sys.modules.get(module), "__file__", None):
        return ["".join(linecache.getlines(file))]
    # IPython gives its cells no modification time.
    cells = [entry[2] for entry in list(linecache.cache.values()) if len(entry) > 2 and entry[1] is None]
    return ["".join(lines) for lines in reversed(cells)]


def find_class(kind: type) -> Definition[ast.ClassDef]:
    """Return the definition of a class, or raise NoSourceError."""
    in_body = [each for each in written_methods(kind) if each.__code__.co_qualname.startswith(f"{kind.__qualname__}.")]
    methods = list(map(find_function, in_body))
    for text in [methods[0].text] if methods else _module_texts(kind.__module__):
        for node in reversed(list(ast.walk(_parse(text)))):
            if isinstance(node, ast.ClassDef) and node.name == kind.__name__:
                lines = range(node.lineno, (node.end_lineno or 0) + 1)
                if all(each.text == text and each.node.lineno in lines for each in methods):
                    return Definition(node, text)
    raise NoSourceError(f"Python has kept no source of the class {kind.__name__}")
