"""Transliteration to ASCII, for outputs that cannot take every character, such as some terminals and pdflatex."""

import codecs
import re
import sys
import unicodedata

TRANSLITERATE = "drapsweep.transliterate"  # the name of a codec error handler, for `str.encode` and for streams

_SIGNS = {
    **dict.fromkeys("─━‐‑‒–−", "-"),
    **dict.fromkeys("‘’‚′", "'"),
    **dict.fromkeys("“”„″«»", '"'),
    **dict.fromkeys("≈≃∼", "~"),
    **dict.fromkeys("·⋅•∗", "*"),
    **{"—": "--", "±": "+/-", "∓": "-/+", "×": "x", "÷": "/", "⁄": "/", "≤": "<=", "≥": ">=", "≠": "!=", "≪": "<<"},
    **{"≫": ">>", "∞": "inf", "√": "sqrt", "°": "deg", "µ": "u", "‖": "||"},
    **{"→": "->", "←": "<-", "↔": "<->", "⇒": "=>"},
    **{"€": "EUR", "£": "GBP", "©": "(c)", "®": "(R)", "‰": "per mille", "∆": "Delta"},
    **{"ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "ø": "o", "Ø": "O", "ł": "l", "Ł": "L", "ı": "i"},
    **{"đ": "d", "Đ": "D", "ð": "d", "Ð": "D", "þ": "th", "Þ": "Th", "\ufffd": "?"},
    **{"⟨": "<", "⟩": ">", "↦": "->", "∂": "d"},
}
_CYRILLIC = dict(
    zip(
        "абвгдежзийклмнопрстуфхцчшщъыьэюяієґ",
        [*"abvgde", "zh", *"ziyklmnoprstuf", "kh", "ts", "ch", "sh", "shch", *"'y'e", "yu", "ya", "i", "ye", "g"],
        strict=True,
    )
)


def greek_name(character: str) -> str | None:
    """Return the name of a plain Greek letter, such as `lambda` or `Phi`, or None for any other character."""
    # Unicode names are like "GREEK SMALL LETTER FINAL SIGMA", and they spell lambda as LAMDA.
    match = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (?:FINAL )?(\w+)", unicodedata.name(character, ""))
    if not match:
        return None
    name = match[2].replace("LAMDA", "LAMBDA")
    return name.lower() if match[1] == "SMALL" else name.title()


def to_ascii(character: str) -> str:
    """Spell one character in ASCII. If it has no usual spelling, return its name or its code point, in brackets."""
    if character.isascii():
        return character
    if spelling := _SIGNS.get(character) or greek_name(character):
        return spelling
    if spelling := _CYRILLIC.get(character.lower()):
        return spelling if character.islower() else spelling.title()
    category = unicodedata.category(character)
    if category in ("Mn", "Me", "Cf"):  # combining accents and invisible formatting characters
        return ""
    if category.startswith("Z"):  # spaces and line separators
        return " "
    if unicodedata.name(character, "").startswith("SUPERSCRIPT"):
        return "^" + to_ascii(unicodedata.normalize("NFKD", character))
    # Decompose "é" into "e" and an accent. Letters without case ("Lo"), such as Hangul, are left whole.
    if (parts := unicodedata.normalize("NFKD", character)) != character and category != "Lo":
        return "".join(map(to_ascii, parts))
    if category[0] in "SP" and (name := unicodedata.name(character, "")):  # symbols and punctuation
        return f"[{name.lower()}]"
    return f"[U+{ord(character):04X}]"


def decode_escaped_bytes(text: str) -> str:
    """Decode the bytes that Python keeps as surrogates when an argument is not in the locale's encoding.

    The bytes are read as UTF-8 if possible, and otherwise as Windows-1252, which includes Latin-1's letters.
    """

    def decode(match: re.Match[str]) -> str:
        content = match[0].encode("ascii", "surrogateescape")
        try:
            return content.decode("utf-8")
        except UnicodeDecodeError:
            return content.decode("cp1252", "replace")

    return re.sub(r"[\udc80-\udcff]+", decode, text)


def _transliterate(error: UnicodeError) -> tuple[str, int]:
    """Handle an encoding error by spelling the characters that cannot be encoded in ASCII."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(to_ascii, decode_escaped_bytes(error.object[error.start : error.end]))), error.end


codecs.register_error(TRANSLITERATE, _transliterate)


def to_printable(text: str) -> str:
    """Return the text with each character that standard output cannot encode spelled in ASCII."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return decode_escaped_bytes(text).encode(encoding, TRANSLITERATE).decode(encoding)
