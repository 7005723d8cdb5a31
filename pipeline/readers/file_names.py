"""The parsing of file names into text and numbers, from which `ordering` finds the order of a folder's planes.

A *family* is a set of names that differ only in their numbers and signs, such as img_c0_z-1 and img_c1_z2. A *series*
is the number at one position in all the names of a family, such as the number after z. A *pattern* is a value of
order=, in which %d stands for the plane's number, * for any text and ? for any one character.
"""

import itertools
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from drapsweep.pipeline.readers.file_arrays import AxisKind
from drapsweep.solver.model.units import microns_per_unit

NUMBER_PLACEHOLDER = "%d"  # stands for the plane's number in a pattern
_DASHES = str.maketrans("−–—‐‑", "-----")
_SIGNS = {"minus": -1, "plus": 1, "neg": -1, "pos": 1, "-": -1, "+": 1, "m": -1, "n": -1, "p": 1}
_SIGN = "|".join(map(re.escape, _SIGNS))
# The patterns below are matched against names in lower case.
_TIME = r"\d\d[-.:h]\d\d[-.:m]\d\d(?:[-._]\d{3,6})?"  # 12-30-45.123 or 12h30m45
# A date with a time (2024-05-01_12-30-45 or 20240501t123045), a date alone (2024-05-01), or a time alone.
_TIMESTAMP = (
    rf"(?:\d{{4}}-\d\d-\d\d|\d{{8}})[-_t ](?:{_TIME}|\d\d_?\d\d_?\d\d(?:[-._]\d{{3,6}})?)|\d{{4}}-\d\d-\d\d|{_TIME}"
)
_DIGITS = r"\d+(?:[.,p]\d+)?(?:e[-+]\d+)?"  # "12", "0.5", "0,5", "0p5" or "1e-3"
_UNIT = r"[nuµμm]m(?![a-z])"
_NUMBER = re.compile(rf"(?P<stamp>(?:{_TIMESTAMP})(?!\d))|(?P<digits>{_DIGITS})(?:[ _]?(?P<unit>{_UNIT}))?")
_BEFORE_A_NUMBER = re.compile(rf"(?:{_SIGN}|[_ ])*$")  # the signs and separators at the end of a text: _m in "z_m"
# A text before a number that surely ends in a minus sign: "-", "z_-", "z=-", "zneg" or "scan_minus_".
_SURE_SIGN = re.compile(r"(?:^|[-_ =(\[])-$|(?<![a-z])(?:z?minus|z?neg)[_ ]?$")
_DOUBTFUL_SIGN = re.compile(r"-$|(?:(?<![a-z])|(?<=z))[mn]$")  # "img-", "scan_m" or "zn", but not "beam"
_AWKWARD_CHARACTER = re.compile(r"[^-+.\w%*]", re.ASCII)  # characters that would be awkward on a command line
_COUNTER_DIGITS = 3  # numbers with at least this many digits, padded with zeros, are taken for a counter
_CLOCK_DIGITS = 6  # numbers with at least this many digits, not padded, are taken for a clock's reading


def normalise_name(text: str) -> str:
    """Return the text in lower case, with every kind of dash replaced by a hyphen."""
    return text.lower().translate(_DASHES)


def common_prefix(texts: Sequence[str]) -> str:
    """Return the longest prefix that all the texts share."""
    alike = itertools.takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
    return "".join(letters[0] for letters in alike)


@dataclass(frozen=True)
class NameNumber:
    """One number in a file name, such as 0p5um in scan_m0p5um.tif."""

    before: str  # the text since the previous number, which includes any sign
    text: str  # the number as it is written, with its unit
    digits: str  # the number without its unit; empty for a timestamp
    unit: str
    is_timestamp: bool  # whether it is a date or a time of day

    @property
    def magnitude(self) -> float:
        """The value without its sign, in µm if it has a unit. A timestamp's digits are read as one integer."""
        if self.is_timestamp:
            return int(re.sub(r"\D", "", self.text))
        return float(re.sub("[,p]", ".", self.digits)) * (microns_per_unit(self.unit) or 1)


@dataclass(frozen=True)
class FileName:
    """A file's name, split into its numbers and the text around them."""

    path: Path
    numbers: tuple[NameNumber, ...]
    after: str  # the text after the last number, without the file's suffix

    @classmethod
    def from_path(cls, path: Path) -> "FileName":
        stem = normalise_name(path.stem)
        numbers = []
        end = 0
        for match in _NUMBER.finditer(stem):
            before = stem[end : match.start()]
            numbers.append(
                NameNumber(before, match[0], match["digits"] or "", match["unit"] or "", bool(match["stamp"]))
            )
            end = match.end()
        return cls(path, tuple(numbers), stem[end:])

    @property
    def family(self) -> tuple[str, ...]:
        """The text of the name without its numbers and signs, which is the same for all the names of a family."""
        return (*(_BEFORE_A_NUMBER.sub("", number.before) for number in self.numbers), self.after)


@dataclass(frozen=True)
class NumberSeries:
    """The number at one position in each name of a family, such as the 1, 2 and 3 in z1.tif, z2.tif and z3.tif."""

    position: int  # the index of this number among the numbers of a name
    numbers: tuple[NameNumber, ...]  # one for each name

    @cached_property
    def prefix(self) -> str:
        """The shared start of the text before this number in each name: "z_" for z_m1, z_0 and z_p1."""
        return common_prefix([number.before for number in self.numbers])

    @cached_property
    def marks(self) -> list[str]:
        """The text that each name has between `prefix` and the digits: "m", "" and "p" for z_m1, z_0 and z_p1."""
        return [number.before.removeprefix(self.prefix).strip("_ ") for number in self.numbers]

    @cached_property
    def values(self) -> list[float]:
        """The signed value of the number in each name."""
        # If every value is negative, the sign is part of `prefix`.
        if not any(self.marks) and _SURE_SIGN.search(self.prefix):
            return [-number.magnitude for number in self.numbers]
        return [_SIGNS.get(mark, 1) * number.magnitude for mark, number in zip(self.marks, self.numbers, strict=True)]

    @property
    def is_legible(self) -> bool:
        """Whether the values can be compared: each mark is a sign or empty, and all or none have a unit,
        apart from 0.
        """
        has_units = {bool(number.unit) for number in self.numbers if number.magnitude}
        return set(self.marks) <= {"", *_SIGNS} and len(has_units) <= 1

    @property
    def label(self) -> AxisKind:
        """What the number counts, judged by its unit or the word before it: planes, channels, times or UNKNOWN."""
        if any(number.unit for number in self.numbers):
            return AxisKind.PLANE
        word = re.search(r"([a-z]*)[-+_ =]*$", self.prefix)
        assert word is not None
        label = AxisKind.from_label(word[1])
        return label if label in (AxisKind.PLANE, AxisKind.CHANNEL, AxisKind.TIME) else AxisKind.UNKNOWN

    @property
    def is_clock(self) -> bool:
        """Whether the number is a clock's reading, which gives the order of the planes but not their spacing."""
        first = self.numbers[0]
        is_long = len(first.text) >= _CLOCK_DIGITS and first.text[:_CLOCK_DIGITS].isdecimal()
        return first.is_timestamp or (is_long and not first.text.startswith("00") and self.label is not AxisKind.PLANE)

    @property
    def doubtful_sign(self) -> str:
        """The dash or letter before every value that may or may not be a minus sign; empty if there is no doubt.

        The dash in img-1 and img-2 is doubtful. In a counter, such as img-0 or img-001, it is no sign. After a word for
        a position, as in z-001, it is doubtful again.
        """
        sign = _DOUBTFUL_SIGN.search(self.prefix)
        if not sign or any(self.marks) or self.is_clock or _SURE_SIGN.search(self.prefix):
            return ""
        texts = [number.text for number in self.numbers]
        is_padded = all(len(text) >= _COUNTER_DIGITS for text in texts) and min(texts).startswith("00")
        is_counter = all(text.isdecimal() for text in texts) and (is_padded or 0 in self.values)
        if is_counter and not re.search(r"(?<![a-z])(?:z|pos|position|focus|defocus)[-_ ]*[mn]?$", self.prefix):
            return ""
        return sign[0]


def find_varying_series(names: Sequence[FileName]) -> list[NumberSeries]:
    """Return the series that vary among the names of a family, or that are not legible."""
    columns = zip(*(name.numbers for name in names), strict=True)
    all_series = [NumberSeries(position, numbers) for position, numbers in enumerate(columns)]
    return [series for series in all_series if len(set(series.values)) > 1 or not series.is_legible]


def format_order_argument(
    name: FileName, series: NumberSeries, wildcards: Sequence[NumberSeries] = (), sign: str = ""
) -> str:
    """Return the order= argument, quoted for a shell, that sorts files like `name` by one series.

    For img_c0_z03.tif, the series after z gives order=img_c0_z%d.tif. With the series after c among the `wildcards`, it
    gives order=img_c*_z%d.tif. `sign` is a character before the number that is to be read as its sign, and is therefore
    left out of the pattern.
    """
    pieces = [number.before + number.text for number in name.numbers]
    for other in wildcards:
        pieces[other.position] = f"{other.prefix}*"
    pieces[series.position] = series.prefix.removesuffix(sign) + NUMBER_PLACEHOLDER
    pattern = "".join(pieces) + name.after + name.path.suffix
    return shlex.quote(f"order={_AWKWARD_CHARACTER.sub('?', pattern)}")


def match_pattern(pattern: str, path: Path) -> float | None:
    """Return the signed number that a file's name has where the pattern has %d.

    Return 0 if the name matches a pattern without %d, and None if the name does not match.
    """
    number = rf"(?:(?P<sign>{_SIGN})[_ ]?)?(?<!\d)(?P<digits>{_DIGITS})(?:[ _]?(?P<unit>{_UNIT}))?"
    wildcards = re.escape(normalise_name(pattern)).replace(r"\*", ".*?").replace(r"\?", ".")
    expression = wildcards.replace(NUMBER_PLACEHOLDER, number, 1)
    match = re.fullmatch(expression, normalise_name(path.name)) or re.fullmatch(expression, normalise_name(path.stem))
    if match is None:
        return None
    if not match.groupdict():
        return 0
    magnitude = NameNumber("", match[0], match["digits"], match["unit"] or "", is_timestamp=False).magnitude
    return _SIGNS.get(match["sign"], 1) * magnitude
