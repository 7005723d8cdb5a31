"""The words of a command that starts from a folder or a file."""

import re
from pathlib import Path

from drapsweep.pipeline.config.keys import canonical
from drapsweep.solver.errors import InputError


def path_and_keys(command: str, words: list[str]) -> tuple[Path, dict[str, str]]:
    """The path, and each key's text. `--key value` is taken for `key=value`."""
    paths, keys, rest = list[str](), dict[str, str](), list(words)
    while rest:
        word = rest.pop(0)
        if word.startswith("--"):
            word = word[2:] if "=" in word or not rest else f"{word[2:]}={rest.pop(0)}"
        name, equals, text = word.partition("=")
        if not equals or not re.fullmatch(r"[\w.-]+", name) or (not paths and Path(word).exists()):
            paths.append(word)
        elif canonical(name) in keys:
            raise InputError(f"{name} is given twice: keep one.")
        else:
            keys[canonical(name)] = text
    if len(paths) != 1:
        extra = f", but got {' and '.join(paths)}. Settings are written key=value, without spaces" if paths else ""
        raise InputError(f"{command} needs one study's folder, as in: drapsweep {command} outputs/my_study{extra}.")
    return Path(paths[0]).expanduser(), keys
