"""YAML files as people save them. Scalars are kept as text, so that a key's type decides what they mean."""

import codecs
import dataclasses
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from drapsweep.pipeline.config.assignments import Assignment
from drapsweep.pipeline.config.expressions import sweep_values
from drapsweep.pipeline.config.values import Quoted, inferred
from drapsweep.pipeline.schema.keys import canonical
from drapsweep.solver.errors import InputError

log = logging.getLogger(__name__)

_MAX_BYTES = 1 << 20
_MAX_NODES = 200_000
_MAX_DEPTH = 20
_SWEEP = re.compile(r"(?i)^sweep\.")
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _decoded(path: Path, data: bytes) -> str:
    encoding = next((name for mark, name in _BOMS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data:
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        # Nothing marks a code page. Where λ is a key, it is the Greek one.
        page = "cp1253" if re.search(rb"(?m)^\s*[\xeb\xe2]\s*:", data) else "cp1252"
        text = data.decode(page, errors="replace")
        if not re.sub(r"#.*", "", text).isascii():
            log.warning(
                f"{path} is not UTF-8, so it was read as Windows-{page[2:]}. "
                "If its accents come out wrong, save it as UTF-8."
            )
        return text


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}): check the name.") from None
    if len(data) > _MAX_BYTES:
        raise InputError(f"{path} is over 1 MB, so it is no config file: give a YAML file of keys and values.")
    text = _decoded(path, data).replace("\ufeff", "").replace("\u00a0", " ").rstrip("\x1a")
    return re.sub(r"(?m)[ \t]+$", "", re.sub(r"\r+\n?", "\n", text))


class YamlFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.text = read_text(path)
        self._nodes = 0
        try:
            root = yaml.compose(self.text, yaml.SafeLoader)
        except (yaml.YAMLError, RecursionError) as error:
            mark = getattr(error, "problem_mark", None)
            if mark is None:
                raise InputError(f"{path} is not YAML text: give a file of lines such as 'trials: 100'.") from None
            line = (self.text.split("\n")[mark.line :] or [""])[0]
            problem = (
                f"{getattr(error, 'problem', '')}. Check the indentation, the brackets and the space after each colon"
            )
            if "\t" in line:
                problem = f"YAML allows no tabs. Write spaces instead: {line.expandtabs(2)!r}"
            raise InputError(f"{path}, line {mark.line + 1}: {problem}.") from None
        if root is not None and not isinstance(root, yaml.MappingNode):
            raise InputError(
                f"{self._place(root)}: expected lines of 'key: value', such as 'trials: "
                "100', with a space after the colon."
            )
        self._root = root

    def _place(self, node: yaml.Node) -> str:
        return f"{self.path}, line {node.start_mark.line + 1}"

    def _count(self, node: yaml.Node, depth: int) -> None:
        self._nodes += 1
        if self._nodes > _MAX_NODES or depth > _MAX_DEPTH:
            raise InputError(
                f"{self._place(node)}: the file nests or repeats itself too much. Write the values out plainly."
            )

    def _value(self, node: yaml.Node, depth: int = 0) -> Any:
        self._count(node, depth)
        if isinstance(node, yaml.SequenceNode):
            return [self._value(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            mapping = {}
            for key, item in node.value:
                if str(key.value) in mapping:
                    raise InputError(
                        f"{self._place(key)}: {key.value} comes twice. Give it once, with a list of values."
                    )
                mapping[str(key.value)] = self._value(item, depth + 1)
            return mapping
        if getattr(node, "style", None):
            return Quoted(node.value)
        return None if node.tag.endswith(":null") else str(node.value)

    def _leaves(self, node: Any, prefix: str = "") -> Iterator[tuple[str, str, yaml.Node]]:
        for key, item in node.value if node else []:
            self._count(item, prefix.count("."))
            if isinstance(item, yaml.MappingNode) and f"{prefix}{key.value}" != "exclude":
                yield from self._leaves(item, f"{prefix}{key.value}.")
            else:
                yield f"{prefix}{key.value}", self._place(key), item

    def _entries(self) -> Iterator[tuple[str, str, yaml.Node]]:
        """Each dotted key with its place and value. A key may not come twice, however it is spelt."""
        seen: dict[str, str] = {}
        for key, place, node in self._leaves(self._root):
            name = canonical(_SWEEP.sub("", key))
            if name in seen:
                raise InputError(
                    f"{place}: {name} was already set on line {seen[name].rpartition(' ')[2]}. Keep one; "
                    "to try both values, list them under sweep:."
                )
            seen[name] = place
            yield key, place, node

    def nested(self) -> dict[str, Any]:
        """The content as nested mappings, for a config group's file."""
        content: dict[str, Any] = {}
        for key, place, node in self._entries():
            *parents, name = key.split(".")
            level = content
            for parent in parents:
                level = level.setdefault(parent, {})
                if not isinstance(level, dict):
                    raise InputError(f"{place}: {parent} has both a value and keys of its own. Keep one.")
            level[name] = inferred(self._value(node))
        return content

    def assignments(self) -> list[Assignment]:
        """The content of a study file."""
        found: list[Assignment] = []
        for key, place, node in self._entries():
            value = self._value(node)
            text = self.text[node.start_mark.index : node.end_mark.index]
            entry = Assignment(canonical(_SWEEP.sub("", key)), value, place=place, folder=self.path.parent)
            if key == "defaults" and isinstance(value, list):
                found[:0] = _group_choices(entry)
            elif _SWEEP.match(key):
                with entry.located():
                    values = sweep_values(entry.key, value)
                found.append(dataclasses.replace(entry, value=values, swept=True, text=text))
            elif key.lower() == "sweep":
                if value is not None:
                    raise InputError(
                        f"{place}: sweep must hold keys, each on a line of its own, such as '  algorithm: [ap, drap]'."
                    )
            elif isinstance(value, list):
                found.append(dataclasses.replace(entry, text=text))
            else:
                found.append(entry)
        return found


def _group_choices(defaults: Assignment) -> Iterator[Assignment]:
    """A defaults list is Hydra's way of choosing from groups."""
    for entry in defaults.value:
        if isinstance(entry, dict):
            for written, name in entry.items():
                group = written.split()[-1].lstrip("/")  # as in "override /noise"
                yield dataclasses.replace(defaults, key=canonical(group), value=name)
