"""The escaping of text as LaTeX source.

The result is ASCII, and pdflatex can typeset it with its default fonts and without any package.
"""

import re
import unicodedata

from drapsweep.pipeline.encoding import decode_escaped_bytes, greek_name, to_ascii

# The LaTeX for characters that are set in text mode.
_TEXT = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}", "–": "--", "—": "---", "\u00a0": "~"},
    **{"‘": "`", "’": "'", "“": "``", "”": "''", "…": r"\dots{}", "§": r"\S{}", "£": r"\pounds{}", "†": r"\dag{}"},
    **{"ß": r"\ss{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}", "ø": r"\o{}", "Ø": r"\O{}"},
    **{"ł": r"\l{}", "Ł": r"\L{}", "ı": r"\i{}", "¿": "?`", "¡": "!`", "©": r"\copyright{}"},
}
# The LaTeX for characters that are set in math mode, without the dollar signs.
_MATH = {
    **{"−": "-", "±": r"\pm", "∓": r"\mp", "×": r"\times", "÷": r"\div", "·": r"\cdot", "⋅": r"\cdot", "•": r"\bullet"},
    **{"≤": r"\le", "≥": r"\ge", "≠": r"\ne", "≈": r"\approx", "≃": r"\simeq", "∼": r"\sim", "≡": r"\equiv"},
    **{"≪": r"\ll", "≫": r"\gg", "∝": r"\propto", "∈": r"\in", "∞": r"\infty", "√": r"\surd", "∂": r"\partial"},
    **{"∇": r"\nabla", "∆": r"\Delta", "‖": r"\|", "⊥": r"\perp", "ℓ": r"\ell"},
    **{"∑": r"\Sigma", "∫": r"\smallint"},  # \sum and \int do not shrink with the font, and overfill small lines
    **{"→": r"\to", "←": r"\leftarrow", "↔": r"\leftrightarrow", "⇒": r"\Rightarrow", "⟨": r"\langle", "⟩": r"\rangle"},
    **{"°": r"^\circ", "′": "'", "″": "''", "ħ": r"\hbar", "ℏ": r"\hbar"},
    **{"µ": r"\mu", "ς": r"\varsigma", "ϕ": r"\phi", "ϵ": r"\epsilon", "ϑ": r"\vartheta", "ο": "o"},
    **{letter: f"\\{greek_name(letter)}" for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"},
    # TeX has no names for the Greek capitals that look like Latin ones.
    **{greek: rf"\mathrm{{{latin}}}" for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)},
    **{script: f"^{plain}" for script, plain in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ⁿ", "0123456789+-n", strict=True)},
    **{script: f"_{plain}" for script, plain in zip("₀₁₂₃₄₅₆₇₈₉₊₋", "0123456789+-", strict=True)},
}
# LaTeX's accent for each combining mark. The default fonts have no ogonek.
_ACCENTS = {
    **{"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0306": "u", "\u0307": "."},
    **{"\u0308": '"', "\u030a": "r", "\u030b": "H", "\u030c": "v", "\u0323": "d", "\u0327": "c"},
}


def _escape_character(character: str) -> str:
    """Return the LaTeX for one character. An accented letter is split up: é becomes an acute accent on e."""
    if character in _TEXT:
        return _TEXT[character]
    if character in _MATH:
        return f"${_MATH[character]}$"
    if character.isascii():
        return character
    parts = unicodedata.normalize("NFD", character)
    base, marks = parts[0], parts[1:]
    if not marks or not all(map(unicodedata.combining, marks)):
        return "".join(map(_escape_character, to_ascii(character)))
    text = _escape_character(base)
    for mark in marks:
        if base.isascii() and mark in _ACCENTS:
            text = f"\\{_ACCENTS[mark]}{{{text}}}"
    return text


def escape_latex(text: str) -> str:
    """Return LaTeX that prints the text. A character that pdflatex cannot set is spelled in ASCII."""
    composed = unicodedata.normalize("NFC", decode_escaped_bytes(text))
    with_minus_signs = re.sub(r"(?<![\w-])-(?=\d)", "−", composed)  # as in "-0.5", but not in "1e-6" or "--1"
    return "".join(map(_escape_character, with_minus_signs))
