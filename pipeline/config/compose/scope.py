"""A study's keys as an OmegaConf config, in which interpolations such as `${iterations}` are resolved.

A swept key has no single value, so it holds a placeholder and is called undecided. Reading the placeholder raises
`UndecidedError`. That tells the caller which swept key a value depends on, so it can set that key and try again.
"""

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
from drapsweep.pipeline.config.parse.coercion import infer_types
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.values import Value, is_interpolated, map_strings
from drapsweep.solver.errors import InputError

CHOICES = "hydra.runtime.choices"  # where Hydra keeps the name of each group's choice
_UNDECIDED_RESOLVER = "drapsweep.undecided"  # the name of the resolver that raises UndecidedError
_COUNTING_RESOLVER = "drapsweep.counted"  # the name of the resolver that counts references
_MAX_REFERENCES = 2000  # the most references that are followed for one value, beyond those written in it
_SCRATCH = "_resolved_"  # the key that holds a value while it is resolved
# The start of an interpolation, up to the end of the key's or the resolver's name: "${noise.snr_db" or "${oc.env:".
_OPENING = re.compile(r"(?<!\\)\$\{\s*([^${}:\s]*)(:?)")
# A whole interpolation that is only an absolute key, such as ${noise.snr_db}.
_PLAIN_REFERENCE = re.compile(r"(?<!\\)\$\{\s*([^${}:.\s][^${}:\s]*)\s*\}")
# The opening of an interpolation and the first part of its name: "${" and "noise" in ${noise.snr_db}.
_FIRST_NAME = re.compile(r"((?<!\\)(?:\\\\)*\$\{\s*\.*\[?)([^\s.:\[\]${}]+)")
# The first part of a key that is referred to: "noise" in ${noise.snr_db} or in ${oc.select:noise.snr_db,30}.
_REFERENCED_NAME = re.compile(r"\$\{\s*(?:oc\.(?!env)[\w.]+:\s*['\"]?)?\.*(\w+)")


class UndecidedError(InterpolationResolutionError):
    """The error for a value that depends on a key which has no single value yet. Its first line is that key."""

    @property
    def undecided_key(self) -> str:
        """The key that needs a value first."""
        return str(self).splitlines()[0]


def _raise_undecided(key: str) -> None:
    raise UndecidedError(key)


class _TooManyReferencesError(InterpolationResolutionError):
    """The error for a value that takes too many references to resolve."""


_references: ContextVar[Iterator[int]] = ContextVar("references")  # counts the references of the value being resolved


def _count_reference(encoded: str) -> str:
    """Count one reference, and return the name that `_add_reference_counting` encoded. Raise if there are too many."""
    if next(_references.get(itertools.repeat(0))) >= _MAX_REFERENCES:
        raise _TooManyReferencesError(f"its references lead to over {_MAX_REFERENCES:,} other references")
    return bytes.fromhex(encoded[1:]).decode(errors="surrogatepass")


def _add_reference_counting(text: str) -> str:
    """Return the text with the first name of each interpolation passed through a resolver that counts its uses.

    `${n}` becomes `${${drapsweep.counted:x6e}}`. The name is in hex after an x, so OmegaConf takes it for plain text.

    OmegaConf resolves a key again at each reference to it, so a few lines that each refer to the next ten times would
    take hours. This can only be detected by counting, since a key's name may itself come from an interpolation.
    """

    def wrap_name(match: re.Match[str]) -> str:
        return f"{match[1]}${{{_COUNTING_RESOLVER}:x{match[2].encode(errors='surrogatepass').hex()}}}"

    return text if text.startswith(f"${{{_UNDECIDED_RESOLVER}:") else _FIRST_NAME.sub(wrap_name, text)


@functools.cache
def _register_resolvers() -> None:
    if not OmegaConf.has_resolver("now"):
        setup_globals()  # registers Hydra's resolvers, such as ${now:...}
    OmegaConf.register_new_resolver(_UNDECIDED_RESOLVER, _raise_undecided, replace=True)
    OmegaConf.register_new_resolver(_COUNTING_RESOLVER, _count_reference, replace=True)


def undecided_placeholder(key: str) -> str:
    """Return an interpolation that raises UndecidedError for this key when it is resolved."""
    return f"${{{_UNDECIDED_RESOLVER}:'{key}'}}"


def referenced_names(texts: Iterable[str]) -> set[str]:
    """Return the first part, in lower case, of each key that an interpolation in the texts refers to."""
    return {name.lower() for text in texts for name in _REFERENCED_NAME.findall(text)}


class InterpolationScope:
    """An OmegaConf config that holds the values that interpolations can refer to.

    For each of the `groups`, `${GROUP}` resolves to the name of the group's choice. `own_names` are the first parts of
    the keys that the user has defined for interpolations to refer to, such as `n` for `n: 50`.
    """

    def __init__(self, groups: Iterable[str], own_names: Iterable[str] = ()) -> None:
        _register_resolvers()
        self._groups = set(groups)
        self._own_names = set(own_names)
        self._config = OmegaConf.create({"hydra": {"runtime": {"cwd": str(Path.cwd()), "choices": {}}}})
        self._keys: list[str] = []

    def _canonicalise_reference(self, match: re.Match[str]) -> str:
        """Rewrite a matched `${key}` with the key's canonical spelling, or for a group, with the path of its choice."""
        key = keys.canonical_key(match[1])
        if key in self._groups:
            return f"${{{CHOICES}.{key}}}"
        if keys.group_name(key) in self._groups and key != keys.RELAXATION:
            return match[0]  # a user's parameter may have capitals
        return f"${{{key}}}"

    def _escape_unknown_name(self, match: re.Match[str]) -> str:
        """Escape a matched `${NAME` unless it names a key or a resolver, so that it stays literal text."""
        name, is_call = match.groups()
        first = name.partition(".")[0]
        is_key = name.startswith(".") or is_key_or_section(first) or first in (*self._groups, *self._own_names)
        is_known = OmegaConf.has_resolver(name) if is_call else is_key
        return match[0] if is_known else f"\\{match[0]}"

    def _rewrite_interpolations(self, key: str, text: str) -> str:
        """Rewrite the interpolations in a key's text so that OmegaConf can resolve them in this config.

        Unknown names stay literal text in the `cluster` keys, whose job lines may use the shell's variables, and in
        `label`, which may hold LaTeX.
        """
        if key.startswith("cluster.") or key == "label":
            text = _OPENING.sub(self._escape_unknown_name, text)
        return _PLAIN_REFERENCE.sub(self._canonicalise_reference, re.sub(r"(?<!\\)\$\{hydra:", "${hydra.", text))

    def _put(self, path: str, key: str, value: Value) -> None:
        """Store the value of `key` at `path`, with its types inferred and its interpolations rewritten."""
        plain = map_strings(value, str) if key in ("label", "output") else infer_types(value)
        plain = map_strings(plain, functools.partial(self._rewrite_interpolations, key))
        if not path.endswith(_SCRATCH):
            plain = map_strings(plain, _add_reference_counting)
        OmegaConf.update(self._config, path, plain, merge=False)

    def set(self, key: str, value: Value) -> None:
        """Set a key, or do nothing if OmegaConf cannot hold it.

        Such a key, for example an element of a number, is refused by a later stage.
        """
        try:
            self._put(key, key, value)
        except (OmegaConfBaseException, ValueError, TypeError, IndexError, AssertionError):
            return
        self._keys.append(key)

    def set_choice(self, group: str, name: str, parameters: Mapping[str, Value]) -> None:
        """Set the name of a group's choice, and replace the group's keys with that choice's parameters."""
        self.set(f"{CHOICES}.{group}", map_strings(name, str))
        self.set(group, {})
        for parameter, value in parameters.items():
            self.set(f"{group}.{parameter}", value)

    def _resolve_text(self, key: str, text: str) -> Value:
        """Resolve one text in the value of `key`.

        A text with a relative reference, such as `${.na}`, is resolved in the key's own section.
        """
        if not is_interpolated(text):
            return text
        section = key.rpartition(".")[0] if "${." in text else ""
        path = ".".join(filter(None, [section, _SCRATCH]))
        OmegaConf.select(self._config, section)  # raises UndecidedError if the section itself is undecided
        self._put(path, key, text)
        value = OmegaConf.select(self._config, path, throw_on_missing=True)
        return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value

    def resolve(self, assignment: Assignment) -> Value:
        """Return the assignment's value with its interpolations resolved.

        Raise UndecidedError if it depends on a key that has no single value yet, and InputError for any other failure.
        """
        counting = _references.set(itertools.count())
        try:
            return map_strings(assignment.value, functools.partial(self._resolve_text, assignment.key))
        except UndecidedError:
            raise
        except (OmegaConfBaseException, RecursionError, ValueError) as error:
            raise self._resolution_error(assignment, error) from None
        finally:
            _references.reset(counting)

    def _resolution_error(self, assignment: Assignment, error: BaseException) -> InputError:
        """Return the error to show for an assignment that OmegaConf failed to resolve, with the cause and a fix."""
        cause = str(error).splitlines()[0].rpartition("while resolving interpolation: ")[2].strip("\"'")
        fix = "Write ${KEY} or ${oc.env:NAME,DEFAULT}. For the literal characters, write \\${."
        if isinstance(error, InterpolationKeyError):
            name = cause.partition("'")[2].partition("'")[0]
            cause = f"the study has no key {name}"
            fix = key_suggestion(name, self._keys) or "drapsweep run --cfg job shows the study's keys."
        elif isinstance(error, _TooManyReferencesError):
            fix = "Write the value out plainly."
        elif isinstance(error, UnsupportedInterpolationType):
            fix = "You can use OmegaConf's resolvers, Hydra's resolvers, and any that you register in Python."
        elif isinstance(error, RecursionError) or "recursi" in cause.lower():
            cause = "it depends on itself"
            fix = "Give one of the keys a value."
        return InputError(f"{assignment} cannot be resolved: {cause}. {fix}")


def resolve_without_keys(assignment: Assignment, choices: Mapping[str, str] | None = None) -> Value:
    """Resolve a value that is needed before the study's keys are known.

    Its interpolations can use only the resolvers, and the groups' `choices` if those are given.
    """
    if not is_interpolated(assignment.value):
        return assignment.value
    scope = InterpolationScope(choices or ())
    for group, name in (choices or {}).items():
        scope.set(f"{CHOICES}.{group}", name)
    return scope.resolve(assignment)
