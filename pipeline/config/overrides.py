"""The words of a command line, as files and assignments."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from drapsweep.pipeline.config.expressions import Assignment, parse_value, sweep_values
from drapsweep.pipeline.config.keys import canonical
from drapsweep.pipeline.config.values import Quoted
from drapsweep.solver.errors import InputError

_FREE_TEXT = ("output", "label", "array")  # taken as typed, like the cluster's keys


@dataclass
class Words:
    files: list[Path] = field(default_factory=list)
    config_dirs: list[Path] = field(default_factory=list)
    assignments: list[Assignment] = field(default_factory=list)


def _is_study_file(word: str) -> bool:
    named = word.lower().endswith((".yaml", ".yml", ".json"))
    return (named and "=" not in word) or ((named or "=" not in word) and _is_file(word))


def _is_file(word: str) -> bool:
    try:
        return Path(word).is_file()
    except OSError:
        return False


def _free_text(text: str) -> str | None:
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return Quoted(text[1:-1])
    return None if text in ("null", "") else text


def _assignment(word: str) -> Assignment:
    name, _, text = word.partition("=")
    key = canonical(name.lstrip("+"))
    if key.startswith("~"):
        raise InputError(f"{word} would delete a key: give {key[1:]} the value you want instead.")
    if key.startswith(("hydra.", "hydra/")):
        raise InputError(
            f"{word} has no use here: output= sets the folder, cluster= the launcher and --config-dir the search path."
        )
    listed = key in ("cluster.prologue", "cluster.directives") and re.fullmatch(r"\[.*\]", text, re.DOTALL)
    if key in _FREE_TEXT or (key.startswith("cluster.") and not listed):
        return Assignment(key, _free_text(text))
    if not text.strip():
        raise InputError(f"{name}= has no value: write one straight after the =, or leave it out.")
    in_sweep = key.startswith("sweep.")
    key = canonical(key.removeprefix("sweep."))
    value, swept = parse_value(key, text)
    if not swept and (in_sweep or (key == "relaxation" and isinstance(value, dict))):
        value, swept = sweep_values(key, value), True
    return Assignment(key, value, swept, text=text)


def _stray(previous: str, words: Sequence[str]) -> InputError:
    """The message for words that are neither a file nor key=value."""
    if not previous:
        return InputError(f"{words[0]} is neither a study file nor key=value. For a preset, write study={words[0]}.")
    pieces = [piece.strip(",") for piece in (previous, *words) if piece.strip(",")]
    joined = ",".join(pieces).replace("=,", "=").replace("[,", "[").replace(",]", "]")
    return InputError(f"{previous} {' '.join(words)} is split by a space. Write '{joined}'.")


def read_words(words: Sequence[str]) -> Words:
    result, texts, rest = Words(), list[str](), list(words)
    while rest:
        word = rest.pop(0)
        flag, _, attached = word.partition("=")
        if word in ("-m", "--multirun"):
            continue
        if flag in ("--config-dir", "-cd"):
            if not (attached or rest):
                raise InputError("--config-dir needs a folder after it.")
            result.config_dirs.append(Path(attached or rest.pop(0)).expanduser())
        elif re.match(r"--?[A-Za-z]", word) and not word.startswith("-inf"):
            raise InputError(
                f"{flag} is not an option. Settings are written key=value, as in "
                f"{flag.lstrip('-')}={attached or 'VALUE'}."
            )
        elif _is_study_file(word):
            result.files.append(Path(word).expanduser())
        elif word.find("=") > 0 or word.startswith("~"):
            texts.append(word)
        elif rest and rest[0].startswith("="):
            raise InputError(
                f"{word} {' '.join(rest[:2])} is split by a space. Write {word}{''.join(rest[: 1 + (rest[0] == '=')])}."
            )
        elif texts and texts[-1].partition("=")[0] in _FREE_TEXT:
            texts[-1] = f"{texts[-1]} {word}".replace("= ", "=", texts[-1].endswith("="))
        else:
            following = next(
                (index for index, later in enumerate(rest) if "=" in later or later.startswith("--")), len(rest)
            )
            raise _stray(texts[-1] if texts else "", [word, *rest[:following]])
    earlier: dict[str, str] = {}
    for text in texts:
        assignment = _assignment(text)
        if assignment.key in earlier:
            both = f"{earlier[assignment.key]},{text.partition('=')[2]}"
            raise InputError(
                f"{assignment.key} is given twice, as {earlier[assignment.key]} and {text}. Keep one, or sweep both: "
                f"{both}."
            )
        earlier[assignment.key] = text
        result.assignments.append(assignment)
    return result
