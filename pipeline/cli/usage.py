"""The commands and their help."""

import argparse
import textwrap
from typing import NamedTuple

from drapsweep.pipeline.config.catalogue import catalogue, every_key
from drapsweep.pipeline.versions import version
from drapsweep.solver.errors import InputError, check_choice


class Command(NamedTuple):
    arguments: str
    summary: str
    examples: tuple[str, ...]
    keys: dict[str, str] = {}  # noqa: RUF012


_STUDY = "[STUDY.yaml] [KEY=VALUE...] [--config-dir DIR]"
COMMANDS = {
    "run": Command(
        _STUDY,
        "run or resume a study, then print its comparison table",
        (
            "study=paper",
            "algorithm=ap,raar,drap 'relaxation=range(0.1,1,0.1)' noise.snr_db=10,20,30 trials=200",
            "my_study.yaml cluster=slurm cluster.jobs=200",
        ),
    ),
    "plan": Command(
        _STUDY,
        "the resolved config, axes, runs to do and done, time and disk needed",
        ("study=noise trials=1000", "my_study.yaml cluster=slurm"),
    ),
    "status": Command("DIR", "progress and failures, also while the study runs", ("outputs/my_study",)),
    "report": Command(
        "DIR [KEY=VALUE...]",
        "tables and figures, into DIR/report/; a swept key keeps only its given values",
        ("outputs/my_study", "outputs/my_study metric=field_error rows=algorithm columns=noise.snr_db format=latex"),
        {
            "metric": "phase_error, field_error, residual or seconds",
            "threshold": "a run under it is a success (0.1)",
            "rows": "the axes down the table, in order",
            "columns": "axes across the table, and statistics such as mean,median,q90,success,stability",
            "format": "what is printed: terminal, csv, markdown or latex",
        },
    ),
    "inspect": Command(
        "DIR [KEY=VALUE...]",
        "recompute one run and draw it; of several that match, the worst",
        ("outputs/my_study", "outputs/my_study algorithm=drap trial=3"),
        {"trial": "the trial's number; any swept key selects likewise"},
    ),
    "tune": Command(
        _STUDY,
        "race the candidates and name the best",
        ("'relaxation=range(0.2,1,0.05)' trials=64", "algorithm=raar,drap diversity=three,five tune.diversity=true"),
    ),
    "retrieve": Command(
        "FILE [KEY=VALUE...]",
        "the wavefront of a measured stack",
        (
            "psf.tif optics.na=0.85 optics.wavelength=520nm optics.pixel_size=130nm z_step=300nm",
            "planes/ optics.na=0.25 optics.wavelength=0.633 optics.pixel_size=0.44 'defocus=[-1,0,1]'",
        ),
        {
            "z_step": "the distance between evenly spaced planes; or",
            "z": "each plane's stage position; or",
            "defocus": "each plane's defocus, φ = π·defocus·(2ρ² − 1)",
            "array": "which array, if the file has several",
            "plane_axis": "which axis counts the planes: 0, 1 or 2",
            "centre": "the optical axis, as [y,x] in pixels from 0",
            "focus": "the plane that is in focus, from 0; none takes the z list as it is",
            "background": "the camera's level without light, in counts",
            "saturation": "pixels at or above it are left out",
            "hot_pixels": "find and leave out hot pixels (true)",
            "whole_frame": "fit far pixels too, not only where the light is (false)",
        },
    ),
    "completion": Command("bash|zsh", "print the shell's completion script", ("bash >> ~/.bashrc",)),
}


def _wrapped(name: str, text: str) -> str:
    return textwrap.fill(text, 100, initial_indent=f"  {name:<13}", subsequent_indent=" " * 15)


def _epilog(name: str, command: Command) -> str:
    lines = ["examples:", *(f"  drapsweep {name} {example}" for example in command.examples)]
    if command.keys:
        lines += ["", "keys:", *(_wrapped(key, meaning) for key, meaning in command.keys.items())]
    if name != "completion":
        lines += ["", "config groups:", *(_wrapped(group, ", ".join(files)) for group, files in catalogue().items())]
    if command.arguments == _STUDY:
        lines += [
            "",
            "keys (a,b,c or 'range(start,stop,step)' makes an axis):",
            textwrap.indent(textwrap.fill(", ".join(every_key()), 98), "  "),
        ]
    return "\n".join(lines)


def parse(words: list[str]) -> tuple[str, list[str]]:
    """The command and its own words. --help and --version are answered here, and exit."""
    plain = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        "drapsweep",
        description="Monte Carlo studies of phase retrieval.",
        epilog=(
            "example:\n  drapsweep run study=paper\n\nexit status: "
            "0 done, 1 some runs failed, 2 bad input, 130 interrupted"
        ),
        formatter_class=plain,
    )
    parser.add_argument("--version", action="version", version=f"drapsweep {version()}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True, prog="drapsweep")
    for name, command in COMMANDS.items():
        usage = f"drapsweep {name} {command.arguments}"
        epilog = _epilog(name, command) if {"-h", "--help"} & set(words) else None
        commands.add_parser(
            name, help=command.summary, description=command.summary, usage=usage, epilog=epilog, formatter_class=plain
        )
    if not words or words[0].startswith("-"):
        parser.parse_args(words[:1] or ["--help"])
    name, *rest = words
    if "=" in name or name.endswith((".yaml", ".yml")):
        raise InputError(f"{name} is not a command. To run a study, write: drapsweep run {' '.join(words)}")
    check_choice("command", name, COMMANDS)
    if {"-h", "--help"} & set(rest):
        parser.parse_args([name, "--help"])
    return name, rest
