"""The measuring and wrapping of text that `escape_latex` has escaped.

Widths are in ems of Computer Modern at 10 pt, which is wider than most other fonts. They are rounded up.
"""

import re
from collections.abc import Iterable
from functools import lru_cache

_ALLOW_BREAK = r"\allowbreak{}"
# This matches the LaTeX for one printed character: a formula, an escaped sign, an accented letter and so on.
_CHARACTER = re.compile(r"\$[^$]*\$|\\[&%$#_{}]|(?:\\.\{)+[^{}]\}+|\\[A-Za-z]+\{\}|\{.\}|.")
# The widths of a, b, f, g, I, j, o and p include the most that kerning adds after them.
_CHARACTERS_BY_WIDTH: dict[float, Iterable[str]] = {
    0.0: [_ALLOW_BREAK],
    0.28: [*"!',.:;]`il", "{[}"],
    0.335: " -~",
    0.395: "()Ifjrst",
    0.445: "cez",
    0.5: [*'"/0123456789?', "{*}"],
    0.53: "Jagkoqvxy",
    0.585: "Sbdhnpu",
    0.725: "BCEFLPTZw",
    0.785: [*"+=@ADGHKNOQRUVXY", r"\_", r"\&", "$-$", r"$\pm$", r"$\times$", r"\textless{}", r"\textgreater{}"],
    0.835: ["m", r"\%", r"\#"],
    1.03: "MW",
}
_WIDTHS = {character: width for width, characters in _CHARACTERS_BY_WIDTH.items() for character in characters}
# For each size that Computer Modern comes in, this is how much wider its letters are than those of the 10 pt design.
_WIDENING = {5: 1.45, 6: 1.27, 7: 1.165, 8: 1.063, 9: 1.03, 10: 1, 11: 1, 12: 1, 14.4: 1, 17.28: 1, 20.74: 1, 24.88: 1}

_OUTSIDE_BRACKETS = r"(?![^(\[]*[)\]])"
# These are the places where a line may break, from the best to the worst.
_AFTER_COMMAS = re.compile(rf"(?<=, ){_OUTSIDE_BRACKETS}")
BETWEEN_TERMS = re.compile(rf"(?<= )(?<!\\pm\$ ){_OUTSIDE_BRACKETS}")  # this keeps "[1, 2]" and "± 3" whole
BETWEEN_WORDS = re.compile(r"(?<= )")
_BETWEEN_KEYS = re.compile(r"(?<=\w[.=])(?=[A-Za-z])")  # as in noise.snr_db
INSIDE_NAMES = re.compile(r"(?<= )|(?<=\\_)|(?<=[^\\][=/,])(?! )|(?<=\w[.-])(?=[A-Za-z])|(?<=[a-z]{2})(?=[A-Z][a-z])")
_BREAKS = (_AFTER_COMMAS, BETWEEN_TERMS, BETWEEN_WORDS, _BETWEEN_KEYS, INSIDE_NAMES)


def em_in_points(font_size: float) -> float:
    """Return the points that one em of `measure` takes at a font size, for which LaTeX may substitute the next size."""
    size = min((size for size in _WIDENING if size >= font_size), default=font_size)
    return size * _WIDENING.get(size, 1)


@lru_cache(maxsize=4096)
def measure(text: str) -> float:
    """Return an upper bound on the width of a line in ems. Trailing spaces do not count."""
    text = text.rstrip()
    wide_spaces = len(re.findall(r"[.:?!][)\]']*[ ~]", text))  # TeX adds space after a sentence
    # A character that is not listed is at most as wide as an ellipsis, but a second accent may be set beside it.
    widths = (_WIDTHS.get(each, 1.2 * max(each.count("{"), 1)) for each in _CHARACTER.findall(text))
    return sum(widths) + 0.12 * wide_spaces


def _fill_lines(pieces: Iterable[str], width: float) -> list[str]:
    """Join consecutive pieces into lines of at most `width` ems."""
    lines = [""]
    for piece in pieces:
        if lines[-1] and measure(lines[-1] + piece) > width:
            lines.append("")
        lines[-1] += piece
    return lines


def wrap(text: str, width: float, breaks: tuple[re.Pattern[str], ...] = _BREAKS) -> list[str]:
    """Break text into lines of at most `width` ems, at the best places. Joining the lines gives the text again."""
    if measure(text) <= width:
        return [text]
    if not breaks:
        return _fill_lines(_CHARACTER.findall(text), width)
    return _fill_lines((line for piece in breaks[0].split(text) for line in wrap(piece, width, breaks[1:])), width)


def wrap_paragraph(text: str, width: float) -> list[str]:
    """Estimate the lines of a paragraph that LaTeX will wrap to `width` ems, and allow it to break any long word."""
    # LaTeX cannot justify a line if more than about 13 ems of it are empty.
    words = (_ALLOW_BREAK.join(wrap(word, min(width, 12))) for word in BETWEEN_WORDS.split(text))
    return _fill_lines((piece for word in words for piece in re.split(rf"(?<={re.escape(_ALLOW_BREAK)})", word)), width)
