"""Taking the advice out of a message's own text."""

import re
import subprocess

TINY = ["optics.size=32", "iterations=2", "polish=0", "diversity=three"]


def advised(text, pattern):
    """Return what the pattern's one group matches in the text."""
    found = re.search(pattern, str(text), re.MULTILINE)
    assert found, f"{pattern} is not in: {text}"
    return found[1]


def shell_words(line):
    """Return the words that a real shell makes of the line."""
    printed = subprocess.run(["sh", "-c", f"printf '%s\\0' {line}"], capture_output=True, text=True, check=True)
    return printed.stdout.split("\0")[:-1]


def own_metric(folder, body="return abs(zernike - true_zernike).max()", name="peak"):
    """Write a user's metric with this body, and return the words that find it."""
    (folder / "metric").mkdir(parents=True, exist_ok=True)
    (folder / "metric" / f"{name}.yaml").write_text(f"_target_: {name}_code.score\n")
    (folder / f"{name}_code.py").write_text(f"def score(zernike, true_zernike):\n    {body}\n")
    return ["--config-dir", str(folder)]
