"""Helpers for tests that extract the advice from a message and then follow it."""

import re
import subprocess

TINY = ["optics.size=32", "iterations=2", "polish=0", "diversity=three"]


def extract_advice(text, pattern):
    """Return the text that the pattern's first group matches. Fail if the pattern does not match."""
    match = re.search(pattern, str(text), re.MULTILINE)
    assert match, f"{pattern} is not in: {text}"
    return match[1]


def split_in_shell(line):
    """Return the arguments into which a real shell splits the line."""
    printed = subprocess.run(["sh", "-c", f"printf '%s\\0' {line}"], capture_output=True, text=True, check=True)
    return printed.stdout.split("\0")[:-1]


def write_metric(folder, body="return abs(zernike - true_zernike).max()", name="peak"):
    """Write a user's metric with this function body, and return the arguments that put it on the search path."""
    (folder / "metric").mkdir(parents=True, exist_ok=True)
    (folder / "metric" / f"{name}.yaml").write_text(f"_target_: {name}_code.score\n")
    (folder / f"{name}_code.py").write_text(f"def score(zernike, true_zernike):\n    {body}\n")
    return ["--config-dir", str(folder)]
