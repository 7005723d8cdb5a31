"""YAML files as people save them. Scalars are kept as text, so that a key's type decides what they mean."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from drapsweep.pipeline.config.parse.assignments import Assignment, Form
from drapsweep.pipeline.config.parse.coercion import inferred
from drapsweep.pipeline.config.parse.notes import log
from drapsweep.pipeline.config.parse.overrides import assigned
from drapsweep.pipeline.study.keys import canonical
from drapsweep.pipeline.study.values import Quoted
from drapsweep.solver.errors import InputError

_MAX_BYTES = 1 << 20
_MAX_NODES = 200_000
_MAX_DEPTH = 20
_SWEEP = re.compile(r"(?i)^sweep\.")
_PACKAGE = re.compile(r"(?m)^\s*# *@package +(\S+)")
_OWN_TAG = "tag:yaml.org,2002:"  # of YAML's own types
_TAGS_READ = ("map", "seq", "str", "int", "float", "bool", "null", "timestamp", "merge", "value")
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


class _Loader(yaml.SafeLoader):
    """It notes the nodes that aliases refer to, and marks text that is tagged as such."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.aliased: list[yaml.Node] = []

    def compose_node(self, parent: yaml.Node | None, index: Any) -> Any:
        event = self.peek_event()  # type: ignore[no-untyped-call]
        node = super().compose_node(parent, index)
        if isinstance(event, yaml.AliasEvent) and node:
            self.aliased.append(node)
        elif isinstance(node, yaml.ScalarNode) and event.tag == f"{_OWN_TAG}str":
            node.style = "'"
        return node


@dataclass(frozen=True)
class _Entry:
    key: str  # dotted, as it is written
    place: str
    node: yaml.Node


class YamlFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.text = read_text(path)
        self._nodes = 0
        try:
            self._loader = _Loader(self.text)
            root = self._loader.get_single_node()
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
        self._top = dict(self._mapping(root)) if root else {}
        self._defaults = self._top.pop("defaults", None)

    @property
    def package(self) -> str | None:
        """As its header says. `_group_` is what Hydra does without one."""
        header = _PACKAGE.search(self.text)
        return header[1] if header and header[1] != "_group_" else None

    def _place(self, node: yaml.Node) -> str:
        return f"{self.path}, line {node.start_mark.line + 1}"

    def _visit(self, node: yaml.Node, depth: int) -> None:
        self._nodes += 1
        if self._nodes > _MAX_NODES or depth > _MAX_DEPTH:
            raise InputError(
                f"{self._place(node)}: the file nests or repeats itself too much. Write the values out plainly."
            )
        if node.tag.removeprefix(_OWN_TAG) not in _TAGS_READ:
            raise InputError(
                f"{self._place(node)}: the tag {node.tag.replace(_OWN_TAG, '!!')} means nothing here. Write the value "
                "plainly; to include a file, name it under defaults:."
            )

    def _merged(self, node: yaml.Node, depth: int) -> dict[str, _Entry]:
        """What `<<:` brings. Of several mappings, the first wins."""
        merged: dict[str, _Entry] = {}
        for source in node.value if isinstance(node, yaml.SequenceNode) else [node]:
            if not isinstance(source, yaml.MappingNode):
                raise InputError(f"{self._place(source)}: << takes a mapping's alias, as in '<<: *common'.")
            merged = self._mapping(source, depth + 1) | merged
        return merged

    def _mapping(self, node: yaml.Node, depth: int = 0) -> dict[str, _Entry]:
        self._visit(node, depth)
        merged: dict[str, _Entry] = {}
        own: dict[str, _Entry] = {}
        for key, item in node.value:
            name = str(key.value)
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{self._place(key)}: a key must be a name. Put a value that has braces in quotes.")
            if key.tag == f"{_OWN_TAG}merge":
                merged |= self._merged(item, depth)
            elif name in own:
                raise _set_twice(name, own[name].place, self._place(key))
            else:
                own[name] = _Entry(name, self._place(key), item)
        return merged | own

    def _value(self, node: yaml.Node, depth: int = 0) -> Any:
        if isinstance(node, yaml.MappingNode):
            return {name: self._value(each.node, depth + 1) for name, each in self._mapping(node, depth).items()}
        self._visit(node, depth)
        if isinstance(node, yaml.SequenceNode):
            return [self._value(item, depth + 1) for item in node.value]
        if getattr(node, "style", None):
            return Quoted(node.value)
        return None if node.tag.endswith(":null") else str(node.value)

    def _leaves(self, entry: _Entry) -> Iterator[_Entry]:
        if not isinstance(entry.node, yaml.MappingNode) or entry.key == "exclude":
            yield entry
            return
        for name, inner in self._mapping(entry.node, entry.key.count(".")).items():
            yield from self._leaves(_Entry(f"{entry.key}.{name}", inner.place, inner.node))

    def _entries(self) -> Iterator[tuple[_Entry, Form]]:
        """Each dotted key. It may not come twice, however it is spelt."""
        seen: dict[str, str] = {}
        for top in self._top.values():
            extent = range(top.node.start_mark.index, top.node.end_mark.index)
            is_anchored = any(node.start_mark.index in extent for node in self._loader.aliased)
            for entry in self._leaves(top):
                name = canonical(_SWEEP.sub("", entry.key))
                if name in seen:
                    raise _set_twice(name, seen[name], entry.place)
                seen[name] = entry.place
                yield entry, Form.ANCHORED if is_anchored else Form.PLAIN

    def defaults(self) -> list[Assignment]:
        """The entries of its defaults list, each as the value of an assignment that says where it stands."""
        if self._defaults is None:
            return []
        if not isinstance(self._defaults.node, yaml.SequenceNode):
            raise InputError(f"{self._defaults.place}: defaults must be a list, as in 'defaults: [base, _self_]'.")
        return [
            Assignment("defaults", self._value(node), place=self._place(node), folder=self.path.parent)
            for node in self._defaults.node.value
        ]

    def nested(self) -> dict[str, Any]:
        """The content as nested mappings, for a choice's file."""
        content: dict[str, Any] = {}
        for entry, _ in self._entries():
            *parents, name = entry.key.split(".")
            level = content
            for parent in parents:
                level = level.setdefault(parent, {})
                if not isinstance(level, dict):
                    raise InputError(f"{entry.place}: {parent} has both a value and keys of its own. Keep one.")
            level[name] = inferred(self._value(entry.node))
        return content

    def assignments(self, package: str = "") -> list[Assignment]:
        """The content of a study file, with its keys under `package`."""
        found = []
        for entry, form in self._entries():
            key = ".".join(filter(None, [package, entry.key]))
            text = self.text[entry.node.start_mark.index : entry.node.end_mark.index]
            written = Assignment(key, self._value(entry.node), False, entry.place, self.path.parent, text, form)
            found += assigned(written)
        return found


def _set_twice(name: str, earlier: str, place: str) -> InputError:
    return InputError(
        f"{place}: {name} was already set on line {earlier.rpartition(' ')[2]}. Keep one; "
        "to try both values, list them under sweep:."
    )
