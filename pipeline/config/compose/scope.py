"""The keys of a study as OmegaConf sees them, for it to resolve interpolations and call resolvers."""

import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path

from hydra.core.utils import setup_globals
from omegaconf import OmegaConf
from omegaconf.errors import (
    InterpolationKeyError,
    InterpolationResolutionError,
    OmegaConfBaseException,
    UnsupportedInterpolationType,
)

from drapsweep.pipeline.config.parse.assignments import Assignment
from drapsweep.pipeline.config.parse.catalogue import is_key_or_section, key_suggestion
from drapsweep.pipeline.config.parse.coercion import inferred
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.values import Value, is_interpolated, with_texts
from drapsweep.solver.errors import InputError

CHOICES = "hydra.runtime.choices"
_UNDECIDED = "drapsweep.undecided"  # a resolver
_COUNTED = "drapsweep.counted"  # a resolver that counts references
_MOST_REFERENCES = 2000  # that are followed for one value, beyond those that are written in it
_SCRATCH = "_resolved_"  # the key that holds a value while it is resolved
_OPENING = re.compile(r"(?<!\\)\$\{\s*([^${}:\s]*)(:?)")  # up to the end of a key's name, or of a resolver's
_PLAIN = re.compile(r"(?<!\\)\$\{\s*([^${}:.\s][^${}:\s]*)\s*\}")
_FIRST_NAME = re.compile(r"((?<!\\)(?:\\\\)*\$\{\s*\.*\[?)([^\s.:\[\]${}]+)")  # of a key or of a resolver
_NAMES = re.compile(r"\$\{\s*(?:oc\.(?!env)[\w.]+:\s*['\"]?)?\.*(\w+)")


class UndecidedError(InterpolationResolutionError):
    """A value depends on a key that has several. The message begins with that key."""

    @property
    def awaited(self) -> str:
        return str(self).splitlines()[0]


def _undecided(key: str) -> None:
    raise UndecidedError(key)


class _ExpansionError(InterpolationResolutionError):
    """A value takes too many references to resolve."""


_references: ContextVar[Iterator[int]] = ContextVar("references")  # counts them for the value that is being resolved


def _count_reference(encoded: str) -> str:
    if next(_references.get(itertools.repeat(0))) >= _MOST_REFERENCES:
        raise _ExpansionError(f"its references lead to over {_MOST_REFERENCES:,} others")
    return bytes.fromhex(encoded[1:]).decode(errors="surrogatepass")


def _with_counting(text: str) -> str:
    """Return the text with the first name of each interpolation passed through a resolver that counts its uses.

    OmegaConf resolves a key anew at each reference to it, so a few lines that refer to each other ten times would take
    it hours. Only a count can tell, since the name of a key may itself be the result of an interpolation.
    """

    def counted(found: re.Match[str]) -> str:
        return f"{found[1]}${{{_COUNTED}:x{found[2].encode(errors='surrogatepass').hex()}}}"

    return text if text.startswith(f"${{{_UNDECIDED}:") else _FIRST_NAME.sub(counted, text)


@functools.cache
def _register() -> None:
    if not OmegaConf.has_resolver("now"):
        setup_globals()
    OmegaConf.register_new_resolver(_UNDECIDED, _undecided, replace=True)
    OmegaConf.register_new_resolver(_COUNTED, _count_reference, replace=True)


def undecided(key: str) -> str:
    """A value that cannot be read before that key has one."""
    return f"${{{_UNDECIDED}:'{key}'}}"


def mentioned(texts: Iterable[str]) -> set[str]:
    """The first name of each key that an interpolation refers to."""
    return {name.lower() for text in texts for name in _NAMES.findall(text)}


class Scope:
    def __init__(self, groups: Iterable[str], own_names: Iterable[str] = ()) -> None:
        """${GROUP} is the name of the group's choice. `own_names` are those of the user's own keys."""
        _register()
        self._groups = set(groups)
        self._own_names = set(own_names)
        self._config = OmegaConf.create({"hydra": {"runtime": {"cwd": str(Path.cwd()), "choices": {}}}})
        self._keys: list[str] = []

    def _as_a_key(self, found: re.Match[str]) -> str:
        key = keys.canonical(found[1])
        if key in self._groups:
            return f"${{{CHOICES}.{key}}}"
        if keys.group_of(key) in self._groups and key != keys.RELAXATION:
            return found[0]  # a user's parameter may have capitals
        return f"${{{key}}}"

    def _left_to_the_shell(self, found: re.Match[str]) -> str:
        name, is_call = found.groups()
        first = name.partition(".")[0]
        is_key = name.startswith(".") or is_key_or_section(first) or first in (*self._groups, *self._own_names)
        is_ours = OmegaConf.has_resolver(name) if is_call else is_key
        return found[0] if is_ours else f"\\{found[0]}"

    def _respelt(self, key: str, text: str) -> str:
        """A job's lines may name the shell's variables, and a label may hold LaTeX."""
        if key.startswith("cluster.") or key == "label":
            text = _OPENING.sub(self._left_to_the_shell, text)
        return _PLAIN.sub(self._as_a_key, re.sub(r"(?<!\\)\$\{hydra:", "${hydra.", text))

    def _put(self, path: str, key: str, value: Value) -> None:
        plain = with_texts(value, str) if key in ("label", "output") else inferred(value)
        plain = with_texts(plain, functools.partial(self._respelt, key))
        if not path.endswith(_SCRATCH):
            plain = with_texts(plain, _with_counting)
        OmegaConf.update(self._config, path, plain, merge=False)

    def set(self, key: str, value: Value) -> None:
        """A key that has no place, such as an element of a number, is refused in its turn."""
        try:
            self._put(key, key, value)
        except (OmegaConfBaseException, ValueError, TypeError, IndexError, AssertionError):
            return
        self._keys.append(key)

    def set_choice(self, group: str, name: str, parameters: Mapping[str, Value]) -> None:
        self.set(f"{CHOICES}.{group}", with_texts(name, str))
        self.set(group, {})
        for parameter, value in parameters.items():
            self.set(f"{group}.{parameter}", value)

    def _resolved(self, key: str, text: str) -> Value:
        """It stands beside its key, if it refers to a neighbour."""
        if not is_interpolated(text):
            return text
        section = key.rpartition(".")[0] if "${." in text else ""
        path = ".".join(filter(None, [section, _SCRATCH]))
        OmegaConf.select(self._config, section)  # which may be undecided itself
        self._put(path, key, text)
        found = OmegaConf.select(self._config, path, throw_on_missing=True)
        return OmegaConf.to_container(found, resolve=True) if OmegaConf.is_config(found) else found

    def resolved(self, assignment: Assignment) -> Value:
        """Its value. It raises UndecidedError if that depends on a key that has no value yet."""
        counting = _references.set(itertools.count())
        try:
            return with_texts(assignment.value, functools.partial(self._resolved, assignment.key))
        except UndecidedError:
            raise
        except (OmegaConfBaseException, RecursionError, ValueError) as error:
            raise self._unresolved(assignment, error) from None
        finally:
            _references.reset(counting)

    def _unresolved(self, assignment: Assignment, error: BaseException) -> InputError:
        cause = str(error).splitlines()[0].rpartition("while resolving interpolation: ")[2].strip("\"'")
        fix = "Write ${KEY} or ${oc.env:NAME,DEFAULT}; for the signs themselves, \\${."
        if isinstance(error, InterpolationKeyError):
            name = cause.partition("'")[2].partition("'")[0]
            cause = f"the study has no key {name}"
            fix = key_suggestion(name, self._keys) or "drapsweep run --cfg job shows its keys."
        elif isinstance(error, _ExpansionError):
            fix = "Write the value out plainly."
        elif isinstance(error, UnsupportedInterpolationType):
            fix = "The resolvers are OmegaConf's, Hydra's, and any that you register in Python."
        elif isinstance(error, RecursionError) or "recursi" in cause.lower():
            cause = "it depends on itself"
            fix = "Give one of the keys a value."
        return InputError(f"{assignment} cannot be resolved: {cause}. {fix}")


def resolved_alone(assignment: Assignment, choices: Mapping[str, str] | None = None) -> Value:
    """A value that is needed before the study's keys are known. It has the resolvers, and the groups' choices."""
    if not is_interpolated(assignment.value):
        return assignment.value
    scope = Scope(choices or ())
    for group, name in (choices or {}).items():
        scope.set(f"{CHOICES}.{group}", name)
    return scope.resolved(assignment)
