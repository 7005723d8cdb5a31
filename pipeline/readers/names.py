"""A file's name as words and numbers, and what the same number means across the names of a folder."""

import itertools
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from drapsweep.pipeline.readers.candidates import Axis
from drapsweep.solver.model.units import microns_in

PLACE = "%d"  # of the number, in a pattern
_DASHES = str.maketrans("−–—‐‑", "-----")
_SIGNS = {"minus": -1, "plus": 1, "neg": -1, "pos": 1, "-": -1, "+": 1, "m": -1, "n": -1, "p": 1}
_SIGN = "|".join(map(re.escape, _SIGNS))
_TIME = r"\d\d[-.:h]\d\d[-.:m]\d\d(?:[-._]\d{3,6})?"
_STAMP = (
    rf"(?:\d{{4}}-\d\d-\d\d|\d{{8}})[-_t ](?:{_TIME}|\d\d_?\d\d_?\d\d(?:[-._]\d{{3,6}})?)|\d{{4}}-\d\d-\d\d|{_TIME}"
)
_DIGITS = r"\d+(?:[.,p]\d+)?(?:e[-+]\d+)?"
_UNIT = r"[nuµμm]m(?![a-z])"
_NUMBER = re.compile(rf"(?P<stamp>(?:{_STAMP})(?!\d))|(?P<digits>{_DIGITS})(?:[ _]?(?P<unit>{_UNIT}))?")
_BEFORE_A_NUMBER = re.compile(rf"(?:{_SIGN}|[_ ])*$")
_SURE_SIGN = re.compile(r"(?:^|[-_ =(\[])-$|(?<![a-z])(?:z?minus|z?neg)[_ ]?$")
_DOUBTFUL_SIGN = re.compile(r"-$|(?:(?<![a-z])|(?<=z))[mn]$")
_AWKWARD = re.compile(r"[^-+.\w%*]", re.ASCII)  # on a command line
_COUNTER_DIGITS = 3  # so many, padded with zeros, are a counter's
_CLOCK_DIGITS = 6  # so many, not padded, are a clock's


def folded(text: str) -> str:
    return text.lower().translate(_DASHES)


def shared_start(texts: Sequence[str]) -> str:
    alike = itertools.takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
    return "".join(letters[0] for letters in alike)


@dataclass(frozen=True)
class Number:
    before: str  # the text since the last number
    text: str
    digits: str
    unit: str
    is_stamp: bool  # a date or a time of day

    @property
    def size(self) -> float:
        """Without its sign, and in µm if it has a unit."""
        if self.is_stamp:
            return int(re.sub(r"\D", "", self.text))
        return float(re.sub("[,p]", ".", self.digits)) * (microns_in(self.unit) or 1)


@dataclass(frozen=True)
class Name:
    path: Path
    numbers: tuple[Number, ...]
    after: str  # the text after the last number, without the suffix

    @classmethod
    def of(cls, path: Path) -> "Name":
        stem = folded(path.stem)
        numbers = []
        end = 0
        for match in _NUMBER.finditer(stem):
            before = stem[end : match.start()]
            numbers.append(Number(before, match[0], match["digits"] or "", match["unit"] or "", bool(match["stamp"])))
            end = match.end()
        return cls(path, tuple(numbers), stem[end:])

    @property
    def family(self) -> tuple[str, ...]:
        """What it shares with the names that differ from it only in their numbers and signs."""
        return (*(_BEFORE_A_NUMBER.sub("", number.before) for number in self.numbers), self.after)


@dataclass(frozen=True)
class Part:
    """The same number in each name of a family."""

    place: int  # among a name's numbers
    numbers: tuple[Number, ...]

    @cached_property
    def shared(self) -> str:
        """The text that stands before it in every name."""
        return shared_start([number.before for number in self.numbers])

    @cached_property
    def marks(self) -> list[str]:
        """What each name has between that and its digits."""
        return [number.before.removeprefix(self.shared).strip("_ ") for number in self.numbers]

    @cached_property
    def values(self) -> list[float]:
        if not any(self.marks) and _SURE_SIGN.search(self.shared):
            return [-number.size for number in self.numbers]
        return [_SIGNS.get(mark, 1) * number.size for mark, number in zip(self.marks, self.numbers, strict=True)]

    @property
    def is_legible(self) -> bool:
        """Whether all its marks are signs, and no value lacks a unit that another has."""
        has_units = {bool(number.unit) for number in self.numbers if number.size}
        return set(self.marks) <= {"", *_SIGNS} and len(has_units) <= 1

    @property
    def label(self) -> Axis:
        if any(number.unit for number in self.numbers):
            return Axis.PLANE
        word = re.search(r"([a-z]*)[-+_ =]*$", self.shared)
        assert word is not None
        label = Axis.labelled(word[1])
        return label if label in (Axis.PLANE, Axis.CHANNEL, Axis.TIME) else Axis.UNKNOWN

    @property
    def is_clock(self) -> bool:
        """Whether it tells the order of the planes, and nothing of their spacing."""
        first = self.numbers[0]
        is_long = len(first.text) >= _CLOCK_DIGITS and first.text[:_CLOCK_DIGITS].isdecimal()
        return first.is_stamp or (is_long and not first.text.startswith("00") and self.label is not Axis.PLANE)

    @property
    def doubtful_sign(self) -> str:
        """A dash or a letter before every value, which may be a minus or part of the name; empty if there is none."""
        sign = _DOUBTFUL_SIGN.search(self.shared)
        if not sign or any(self.marks) or self.is_clock or _SURE_SIGN.search(self.shared):
            return ""
        texts = [number.text for number in self.numbers]
        is_padded = all(len(text) >= _COUNTER_DIGITS for text in texts) and min(texts).startswith("00")
        is_counter = all(text.isdecimal() for text in texts) and (is_padded or 0 in self.values)
        if is_counter and not re.search(r"(?<![a-z])(?:z|pos|position|focus|defocus)[-_ ]*[mn]?$", self.shared):
            return ""
        return sign[0]


def parts_of(names: Sequence[Name]) -> list[Part]:
    """The numbers that vary among the names of a family."""
    columns = zip(*(name.numbers for name in names), strict=True)
    parts = [Part(place, numbers) for place, numbers in enumerate(columns)]
    return [part for part in parts if len(set(part.values)) > 1 or not part.is_legible]


def setting_for(name: Name, part: Part, wild: Sequence[Part] = (), sign: str = "") -> str:
    """The word that orders the files like this one by a part, with any value in the `wild` ones."""
    pieces = [number.before + number.text for number in name.numbers]
    for other in wild:
        pieces[other.place] = f"{other.shared}*"
    pieces[part.place] = part.shared.removesuffix(sign) + PLACE
    pattern = "".join(pieces) + name.after + name.path.suffix
    return shlex.quote(f"order={_AWKWARD.sub('?', pattern)}")


def value_by(pattern: str, path: Path) -> float | None:
    """The signed number at the pattern's place, or 0 if it has none; None if the name does not match."""
    number = rf"(?:(?P<sign>{_SIGN})[_ ]?)?(?<!\d)(?P<digits>{_DIGITS})(?:[ _]?(?P<unit>{_UNIT}))?"
    wildcards = re.escape(folded(pattern)).replace(r"\*", ".*?").replace(r"\?", ".")
    expression = wildcards.replace(PLACE, number, 1)
    match = re.fullmatch(expression, folded(path.name)) or re.fullmatch(expression, folded(path.stem))
    if match is None:
        return None
    if not match.groupdict():
        return 0
    size = Number("", match[0], match["digits"], match["unit"] or "", is_stamp=False).size
    return _SIGNS.get(match["sign"], 1) * size
