"""The reader of YAML config files, which tolerates the encodings and line ends that people's editors produce.

It keeps the line number of each key, for messages. Scalars are kept as text, so that a key's type decides what they
mean.
"""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from drapsweep.pipeline.config.parse.assignments import Assignment, AssignmentForm
from drapsweep.pipeline.config.parse.coercion import infer_types
from drapsweep.pipeline.config.parse.config_log import log
from drapsweep.pipeline.config.parse.overrides import normalise_assignment
from drapsweep.pipeline.study.keys import canonical_key
from drapsweep.pipeline.study.values import QuotedText
from drapsweep.solver.errors import InputError

_MAX_BYTES = 1 << 20
_MAX_NODES = 200_000  # a node counts each time that it is read, since nested aliases can expand exponentially
_MAX_DEPTH = 20
_SWEEP = re.compile(r"(?i)^sweep\.")
_PACKAGE = re.compile(r"(?m)^\s*# *@package +(\S+)")  # as in "# @package _global_"
_YAML_TAG_PREFIX = "tag:yaml.org,2002:"  # the prefix of the tags of YAML's standard types
_SUPPORTED_TAGS = ("map", "seq", "str", "int", "float", "bool", "null", "timestamp", "merge", "value")
# UTF-32 comes first, because its little-endian byte order mark begins with that of UTF-16.
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _decode(path: Path, data: bytes) -> str:
    """Decode a file's bytes as UTF-8, UTF-16 or UTF-32, or failing that in a Windows code page."""
    encoding = next((name for mark, name in _BOMS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data:
        # UTF-16 without a byte order mark: an ASCII letter has a zero byte, first if the order is big-endian.
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        # A file does not state its code page. λ and β are accepted names of the key `relaxation`, so a key that is one
        # of their bytes in the Greek page shows that the file uses that page.
        page = "cp1253" if re.search(rb"(?m)^\s*[\xeb\xe2]\s*:", data) else "cp1252"
        text = data.decode(page, errors="replace")
        if not re.sub(r"#.*", "", text).isascii():  # accents in comments do no harm
            log.warning(
                f"{path} is not UTF-8, so it was read as Windows-{page[2:]}. "
                "If its accents come out wrong, save it as UTF-8."
            )
        return text


def read_text(path: Path) -> str:
    """Return the text of a config file, with normalised line ends and spaces, and no trailing whitespace on a line."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}): check its name and its permissions.") from None
    if len(data) > _MAX_BYTES:
        raise InputError(
            f"{path} is over 1 MB, which is too large for a config file: give a YAML file of keys and values."
        )
    # These are stray byte order marks, no-break spaces, and the Ctrl-Z with which DOS ends a file.
    text = _decode(path, data).replace("\ufeff", "").replace("\u00a0", " ").rstrip("\x1a")
    return re.sub(r"(?m)[ \t]+$", "", re.sub(r"\r+\n?", "\n", text))


class _AliasTrackingLoader(yaml.SafeLoader):
    """A YAML loader that records the nodes that aliases refer to, and treats a scalar tagged `!!str` as quoted."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.aliased: list[yaml.Node] = []

    def compose_node(self, parent: yaml.Node | None, index: Any) -> Any:
        event = self.peek_event()  # type: ignore[no-untyped-call]
        node = super().compose_node(parent, index)
        if isinstance(event, yaml.AliasEvent) and node:
            self.aliased.append(node)
        elif isinstance(node, yaml.ScalarNode) and event.tag == f"{_YAML_TAG_PREFIX}str":
            node.style = "'"
        return node


@dataclass(frozen=True)
class _YamlEntry:
    """One key of a YAML mapping, with its location and the node of its value."""

    key: str  # the key as it is written, joined to its parent keys, as in "noise.snr_db"
    location: str  # the file and line
    node: yaml.Node


class YamlFile:
    """A parsed YAML config file: a study file, or the file of one choice in a group, such as algorithm/drap.yaml."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.text = read_text(path)
        self._node_count = 0
        try:
            self._loader = _AliasTrackingLoader(self.text)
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
                f"{self._location(root)}: expected lines of 'key: value', such as 'trials: "
                "100', with a space after the colon."
            )
        self._top_level = dict(self._read_mapping(root)) if root else {}
        self._defaults = self._top_level.pop("defaults", None)

    @property
    def package(self) -> str | None:
        """The prefix for the file's keys that its `# @package` header names, or None if it has no header.

        `_group_` also gives None, since that is what Hydra assumes without a header.
        """
        header = _PACKAGE.search(self.text)
        return header[1] if header and header[1] != "_group_" else None

    def _location(self, node: yaml.Node) -> str:
        return f"{self.path}, line {node.start_mark.line + 1}"

    def _visit(self, node: yaml.Node, depth: int) -> None:
        """Count a node, and raise InputError if the file is too large or too deep, or the node's tag is unknown."""
        self._node_count += 1
        if self._node_count > _MAX_NODES or depth > _MAX_DEPTH:
            raise InputError(
                f"{self._location(node)}: the file nests too deeply, or its aliases repeat too much. "
                "Write the values out plainly."
            )
        if node.tag.removeprefix(_YAML_TAG_PREFIX) not in _SUPPORTED_TAGS:
            raise InputError(
                f"{self._location(node)}: the tag {node.tag.replace(_YAML_TAG_PREFIX, '!!')} means nothing here. Write "
                "the value plainly; to include a file, name it under defaults:."
            )

    def _read_merge_key(self, node: yaml.Node, depth: int) -> dict[str, _YamlEntry]:
        """Return the entries that a merge key, `<<:`, brings in. If it lists several mappings, the first one wins."""
        merged: dict[str, _YamlEntry] = {}
        for source in node.value if isinstance(node, yaml.SequenceNode) else [node]:
            if not isinstance(source, yaml.MappingNode):
                raise InputError(
                    f"{self._location(source)}: the merge key << takes a mapping's alias, as in '<<: *common'."
                )
            merged = self._read_mapping(source, depth + 1) | merged
        return merged

    def _read_mapping(self, node: yaml.Node, depth: int = 0) -> dict[str, _YamlEntry]:
        """Return the entries of a mapping node by name. Its own entries win over those that `<<:` brings in."""
        self._visit(node, depth)
        merged: dict[str, _YamlEntry] = {}
        own: dict[str, _YamlEntry] = {}
        for key, item in node.value:
            name = str(key.value)
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{self._location(key)}: a key must be a name. Put a value that has braces in quotes.")
            if key.tag == f"{_YAML_TAG_PREFIX}merge":
                merged |= self._read_merge_key(item, depth)
            elif name in own:
                raise _set_twice_error(name, own[name].location, self._location(key))
            else:
                own[name] = _YamlEntry(name, self._location(key), item)
        return merged | own

    def _read_value(self, node: yaml.Node, depth: int = 0) -> Any:
        """Convert a node to dicts, lists, text and None. Text in quotes or in a block becomes `QuotedText`."""
        if isinstance(node, yaml.MappingNode):
            return {
                name: self._read_value(each.node, depth + 1) for name, each in self._read_mapping(node, depth).items()
            }
        self._visit(node, depth)
        if isinstance(node, yaml.SequenceNode):
            return [self._read_value(item, depth + 1) for item in node.value]
        if getattr(node, "style", None):
            return QuotedText(node.value)
        return None if node.tag.endswith(":null") else str(node.value)

    def _leaves(self, entry: _YamlEntry) -> Iterator[_YamlEntry]:
        """Yield the innermost entries under an entry, with dotted keys.

        The value of `exclude` is not taken apart, because its keys describe runs to skip, and set nothing.
        """
        if not isinstance(entry.node, yaml.MappingNode) or entry.key == "exclude":
            yield entry
            return
        for name, inner in self._read_mapping(entry.node, entry.key.count(".")).items():
            yield from self._leaves(_YamlEntry(f"{entry.key}.{name}", inner.location, inner.node))

    def _entries(self) -> Iterator[tuple[_YamlEntry, AssignmentForm]]:
        """Yield the entry and the form of each dotted key. Raise InputError if a key occurs twice, in any spelling.

        The form is ANCHORED under a top-level key that other keys reuse through an alias, as with `common: &common`.
        Such a key is then not refused as unknown.
        """
        seen: dict[str, str] = {}
        for top in self._top_level.values():
            # YAML gives an alias the very node that its anchor marks. So this key holds an anchor that is in use if an
            # aliased node starts within the key's text.
            extent = range(top.node.start_mark.index, top.node.end_mark.index)
            is_anchored = any(node.start_mark.index in extent for node in self._loader.aliased)
            for entry in self._leaves(top):
                name = canonical_key(_SWEEP.sub("", entry.key))
                if name in seen:
                    raise _set_twice_error(name, seen[name], entry.location)
                seen[name] = entry.location
                yield entry, AssignmentForm.ANCHORED if is_anchored else AssignmentForm.PLAIN

    def defaults(self) -> list[Assignment]:
        """Return the entries of the file's defaults list, each wrapped in an assignment that carries its location."""
        if self._defaults is None:
            return []
        if not isinstance(self._defaults.node, yaml.SequenceNode):
            raise InputError(f"{self._defaults.location}: defaults must be a list, as in 'defaults: [base, _self_]'.")
        return [
            Assignment("defaults", self._read_value(node), location=self._location(node), folder=self.path.parent)
            for node in self._defaults.node.value
        ]

    def nested_content(self) -> dict[str, Any]:
        """Return the content of a choice's file as nested mappings, with numbers and booleans converted from text."""
        content: dict[str, Any] = {}
        for entry, _ in self._entries():
            *parents, name = entry.key.split(".")
            level = content
            for parent in parents:
                level = level.setdefault(parent, {})
                if not isinstance(level, dict):
                    raise InputError(f"{entry.location}: {parent} has both a value and keys of its own. Keep one.")
            level[name] = infer_types(self._read_value(entry.node))
        return content

    def assignments(self, package: str = "") -> list[Assignment]:
        """Return the content of a study file as assignments, with `package` as the prefix of their keys."""
        result = []
        for entry, form in self._entries():
            key = ".".join(filter(None, [package, entry.key]))
            text = self.text[entry.node.start_mark.index : entry.node.end_mark.index]
            written = Assignment(
                key,
                self._read_value(entry.node),
                location=entry.location,
                folder=self.path.parent,
                text=text,
                form=form,
            )
            result += normalise_assignment(written)
        return result


def _set_twice_error(name: str, earlier: str, location: str) -> InputError:
    earlier_line = earlier.rpartition(" ")[2]  # a location reads "FILE, line N"
    return InputError(
        f"{location}: {name} was already set on line {earlier_line}. Keep one; "
        "to try both values, list them under sweep:."
    )
