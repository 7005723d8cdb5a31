"""The reduction of source files to the code that can affect what a target computes.

Two versions of a user's code count as the same if this code is equal. Results would be wrong if an edit were missed,
and are only computed again if a harmless edit is noticed. So a statement is left out only if it does nothing but bind
names, and no remaining statement in any module mentions one of those names. Nothing here runs the user's code.
"""

import ast
import re
import sys
from collections.abc import Iterable, Iterator, Mapping

from drapsweep.pipeline.worker.usercode import imported_names

_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
# Importing these packages changes nothing that other code could notice. Another package may set options or patch.
_QUIET_PACKAGES = {"drapsweep", "matplotlib", "numba", "numpy", "scipy", *sys.stdlib_module_names} - {"__future__"}
# These decorators, base classes and calls register nothing, unless the user has bound the name to something else.
_INERT_CALLABLES = frozenset(
    """
    cache cached_property classmethod dataclass field jit load_once lru_cache njit property staticmethod
    DataFile Enum Exception Interval NamedTuple Protocol object float int range
    """.split()  # noqa: SIM905
)
# Code that mentions one of these may reach a definition without naming it. A pickle names the classes that it needs.
_DYNAMIC_LOOKUPS = frozenset(
    """
    globals locals vars dir eval exec getattr hasattr attrgetter methodcaller inspect importlib pkgutil runpy gc
    modules _getframe f_globals __builtins__ __dict__ __getattribute__ __globals__ __import__ __subclasses__
    pickle allow_pickle read_pickle cloudpickle dill joblib shelve keras hydra yaml
    """.split()  # noqa: SIM905
)
_DOCSTRING_READERS = frozenset(("__doc__", "getdoc", "docopt", "pydoc"))
_TEXT_READERS = frozenset(
    """
    getsource getsourcelines linecache f_lineno tb_lineno __code__ __loader__ __spec__
    """.split()  # noqa: SIM905
)
# With one of these, `__file__` serves to find another file. Without, the module may be reading its own text.
_FOLDER_FINDERS = frozenset(("parent", "parents", "dirname", "with_name", "with_suffix"))


def _words(text: str) -> list[str]:
    """Return the names in a string that could be code, such as an annotation in quotes. A sentence has none."""
    if re.search(r"\w +\w+ +\w", text) and not re.search(r"[\[(]", text):
        return []
    return re.findall(r"[^\W\d]\w*", text)


def _is_lookup_by_literal(node: ast.AST) -> bool:
    """Return whether the node is like `getattr(x, "name")`, which says what it looks up."""
    match node:
        case ast.Call(ast.Name("getattr" | "hasattr"), [_, ast.Constant(), *_]):
            return True
    return False


def _is_docstring(node: ast.AST) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _mentions(node: ast.AST) -> Iterator[str]:
    """Yield each name that a node uses as a variable, as an attribute or a keyword, in an import or in a string."""
    children = list(ast.iter_child_nodes(node))
    match node:
        case ast.Name(name) | ast.Attribute(_, name) | ast.keyword(str(name)):
            yield name
        case ast.alias(name) | ast.ImportFrom(str(name)):
            yield from name.split(".")
        case ast.Global(names):
            yield from names
        case ast.Constant(str(text)):
            yield from _words(text)
    for child in children[1:] if _is_lookup_by_literal(node) else children:
        if not _is_docstring(child):
            yield from _mentions(child)


def _bound_names(statement: ast.AST) -> list[str]:
    """Return the names that a definition, an import or an assignment to plain names binds."""
    match statement:
        case ast.FunctionDef(name) | ast.AsyncFunctionDef(name) | ast.ClassDef(name):
            return [name]
        case ast.Import(aliases) | ast.ImportFrom(_, aliases):
            return [alias.asname or alias.name.partition(".")[0] for alias in aliases]
        case ast.Assign(targets) if all(isinstance(each, ast.Name) for each in targets):
            return [each.id for each in targets if isinstance(each, ast.Name)]
        case ast.AnnAssign(ast.Name(name)):
            return [name]
    return []


def _is_quiet_import(statement: ast.AST) -> bool:
    match statement:
        case ast.Import(aliases):
            return all(alias.name.partition(".")[0] in _QUIET_PACKAGES for alias in aliases)
        case ast.ImportFrom(str(module), aliases, 0):
            return module.partition(".")[0] in _QUIET_PACKAGES and aliases[0].name != "*"
    return False


def _is_main_block(statement: ast.stmt) -> bool:
    """Return whether the statement runs only when its file is a script, which a target's module never is."""
    is_plain_if = isinstance(statement, ast.If) and not statement.orelse
    return is_plain_if and ast.unparse(statement.test) == "__name__ == '__main__'"  # type: ignore[attr-defined]


def _top_level_statements(text: str) -> Iterator[ast.stmt]:
    """Yield the statements that run when a module is imported, with a separate import for each name."""
    for statement in ast.parse(text).body:
        if isinstance(statement, ast.Import):
            yield from (ast.Import([alias]) for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            yield from (ast.ImportFrom(statement.module, [alias], statement.level) for alias in statement.names)
        elif not _is_main_block(statement):
            yield statement


class _WithoutDocstrings(ast.NodeTransformer):
    def visit_Expr(self, node: ast.Expr) -> ast.AST | None:
        return None if _is_docstring(node) else node

    def visit_Pass(self, node: ast.Pass) -> None:
        return None


def module_name(file: str) -> str:
    """Return the dotted name of the module in a file such as a/b.py or a/__init__.py."""
    return file.removesuffix(".py").removesuffix("/__init__").replace("/", ".")


class _Program:
    """The top-level statements of some source files, and a search for those that a target depends on."""

    def __init__(self, files: Mapping[str, str]) -> None:
        self.statements = {module_name(file): list(_top_level_statements(text)) for file, text in files.items()}
        self._packages = {module_name(file): file.rpartition("/")[0].replace("/", ".") for file in files}
        nodes = [node for body in self.statements.values() for statement in body for node in ast.walk(statement)]
        rebound = {name for node in nodes if not _is_quiet_import(node) for name in _bound_names(node)}
        self._inert_callables = _INERT_CALLABLES - rebound
        self._libraries = {name for node in nodes if _is_quiet_import(node) for name in _bound_names(node)} - rebound

    def _is_inert_callable(self, node: ast.expr) -> bool:
        match node:
            case ast.Name(name):
                return name in self._inert_callables
            case ast.Attribute(ast.Name(library), name):
                return library in self._libraries and name in _INERT_CALLABLES
            case ast.Call(function):  # a decorator with arguments
                return self._is_inert_callable(function) and self._are_inert([node])
        return False

    def _are_inert(self, expressions: Iterable[ast.AST | None]) -> bool:
        """Return whether evaluating the expressions calls nothing that could have an effect."""
        for node in (node for each in expressions if each for node in ast.walk(each)):
            if isinstance(node, ast.NamedExpr | ast.comprehension | ast.Starred):
                return False
            if isinstance(node, ast.Call) and not self._is_inert_callable(node.func):
                return False
        return True

    def _only_binds(self, statement: ast.stmt) -> bool:
        """Return whether running a statement has no effect other than binding its names."""
        names = _bound_names(statement)
        if not all(map(self._is_inert_callable, getattr(statement, "decorator_list", ()))):
            return False
        match statement:
            case ast.FunctionDef() | ast.AsyncFunctionDef():
                return self._are_inert([statement.args, statement.returns])
            case ast.ClassDef(_, bases, [], body):
                return all(map(self._is_inert_callable, bases)) and all(map(self._only_binds, body))
            case ast.Assign() | ast.AnnAssign():
                return bool(names) and self._are_inert([statement])
        return _is_quiet_import(statement) or _is_docstring(statement) or isinstance(statement, ast.Pass)

    def _is_needed(self, statement: ast.stmt, mentioned: set[str]) -> bool:
        # Python itself looks up names such as a module's `__getattr__`.
        is_used = any(name in mentioned or name.startswith("__") for name in _bound_names(statement))
        return is_used or _is_docstring(statement) or not self._only_binds(statement)

    def _modules_in(self, dotted_names: Iterable[str]) -> set[str]:
        """Return the modules that are imported on the way to these names."""
        return {each for name in dotted_names for each in self.statements if f"{name}.".startswith(f"{each}.")}

    def needed_by(self, target: str) -> dict[str, list[ast.stmt]]:
        """Return, by module, the statements that the target names or that have an effect, and those that they name."""
        mentioned = set(target.split("."))
        modules = self._modules_in([target])
        while True:
            needed = {
                module: [each for each in self.statements[module] if self._is_needed(each, mentioned)]
                for module in modules
            }
            size = len(mentioned), len(modules)
            for module, body in needed.items():
                tree = ast.Module(body, [])
                mentioned.update(_mentions(tree))
                modules |= self._modules_in(imported_names(tree, self._packages[module]))
            if size == (len(mentioned), len(modules)):
                return needed

    def passes_a_module(self, statements: Iterable[ast.stmt]) -> bool:
        """Return whether one of the user's modules is used as a value, so that a library could look inside it."""
        nodes = [node for statement in statements for node in ast.walk(statement)]
        names = {part for module in self.statements for part in module.split(".")}
        aliases = [node for node in nodes if isinstance(node, ast.alias) and node.name.rpartition(".")[2] in names]
        # In `from mine import mine`, the name is that of a function.
        defined = {node.name for node in nodes if isinstance(node, _DEFINITIONS)}
        imported = {part for alias in aliases for part in (alias.asname or alias.name).split(".")} - defined
        dotted = {id(node.value) for node in nodes if isinstance(node, ast.Attribute)}
        return any(
            isinstance(node, ast.Name | ast.Attribute)
            and (node.id if isinstance(node, ast.Name) else node.attr) in imported
            and id(node) not in dotted
            for node in nodes
        )


def _mentions_in(statements: Mapping[str, list[ast.stmt]]) -> set[str]:
    return {name for body in statements.values() for name in _mentions(ast.Module(body, []))}


def effective_code(target: str, files: Mapping[str, str]) -> dict[str, str]:
    """Return a text for each module that matters, which changes with any edit that can affect the target.

    `files` holds the source texts by relative path. The result depends on the version of Python, so compare only
    results of the same process.
    """
    program = _Program(files)
    kept = program.needed_by(target)
    mentioned = _mentions_in(kept)
    is_dynamic = bool(mentioned & _DYNAMIC_LOOKUPS) or {"torch", "load"} <= mentioned
    if is_dynamic or program.passes_a_module(each for body in kept.values() for each in body):
        kept = program.statements
        mentioned = _mentions_in(kept)
    if mentioned & _TEXT_READERS or ("__file__" in mentioned and not mentioned & _FOLDER_FINDERS):
        return dict(files)
    trees = {module: ast.Module(body, []) for module, body in kept.items()}
    if not mentioned & _DOCSTRING_READERS:
        trees = {module: _WithoutDocstrings().visit(tree) for module, tree in trees.items()}
    return {module: ast.dump(tree) for module, tree in trees.items()}
