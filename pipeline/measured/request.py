"""What `drapsweep retrieve` is asked to do. The method and the pupil are configured as in a study."""

import hashlib
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from drapsweep.pipeline.config import keys
from drapsweep.pipeline.config.assemble import Assembly
from drapsweep.pipeline.config.expressions import Assignment, typed_values
from drapsweep.pipeline.config.layers import read_layers
from drapsweep.pipeline.config.overrides import read_words
from drapsweep.pipeline.config.study import output_folder
from drapsweep.pipeline.config.tree import open_tree
from drapsweep.pipeline.config.validate import check_keys
from drapsweep.pipeline.config.values import shown
from drapsweep.pipeline.worker.components import Attachments, Settings
from drapsweep.solver.errors import InputError, check_number, suggestion

_STUDY_GROUPS = ("algorithm", "optics", "pupil")
_STUDY_KEYS = [*(key for key in keys.METHOD_KEYS if not key.startswith("start")), "output", "label"]
_ALIASES = {"diversity.z": "z", "diversity.defocus": "defocus"}
REQUIRED_OPTICS = ("na", "wavelength", "pixel_size")


@dataclass(frozen=True)
class Recording:
    """What the user says of the file. Whatever is None is found from the images."""

    z_step: float | None = None
    z: tuple[float, ...] | None = None
    defocus: tuple[float, ...] | None = None
    array: str | None = None
    plane_axis: int | None = None
    centre: tuple[int, ...] | None = None
    focus: float | str | None = None
    background: float | None = None
    saturation: float | None = None
    hot_pixels: bool = True
    whole_frame: bool = False

    def __post_init__(self) -> None:
        given = [name for name in ("z_step", "z", "defocus") if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"{given[0]} and {given[1]} are both given: keep one.")
        if self.z_step == 0:
            raise InputError("z_step=0 cannot be used: give the distance between planes, such as 300nm.")
        for name in ("z_step", "focus", "background", "saturation"):
            if (value := getattr(self, name)) is not None and (name, value) != ("focus", "none"):
                check_number(name, value, infinite=name == "saturation")
        if self.plane_axis is not None:
            check_number("plane_axis", self.plane_axis, least=-3, most=2)
        if self.centre is not None and len(self.centre) != 2:
            raise InputError(f"centre={shown(self.centre)} cannot be used: give [y,x], in pixels from 0.")


@dataclass(frozen=True)
class Request:
    path: Path
    recording: Recording
    optics: dict[str, Any]  # only what was given
    pupil: Settings
    method: Settings
    attachments: Attachments
    output: Path
    label: str
    command: str


def _recording(assignments: dict[str, Assignment]) -> Recording:
    values = {}
    for field in fields(Recording):
        if assignment := assignments.pop(field.name, None):
            with assignment.located():
                if assignment.swept and field.name in ("z", "defocus", "centre"):
                    raise InputError(f"{field.name} takes a list: write '{field.name}=[{assignment.text}]'.")
                (values[field.name],) = typed_values(_single(assignment), field.type)
    return Recording(**values)


def _single(assignment: Assignment) -> Assignment:
    if assignment.swept:
        typed_values(assignment, float if assignment.text[:1].isdigit() else str)  # a decimal comma has its own message
        raise InputError(
            f"{assignment.key}={assignment.text} gives several values, but retrieve solves once: "
            "give one, with a point for decimals."
        )
    return assignment


def _check_key(assignment: Assignment) -> None:
    if keys.group_of(assignment.key) not in _STUDY_GROUPS and assignment.key not in _STUDY_KEYS:
        known = [
            *(field.name for field in fields(Recording)),
            *(f"optics.{name}" for name in REQUIRED_OPTICS),
            *_STUDY_KEYS,
        ]
        nearest = (
            f"Did you mean optics.{assignment.key}?"
            if assignment.key in (*REQUIRED_OPTICS, "index")
            else suggestion(assignment.key, known, listed=False)
        )
        raise InputError(
            f"{assignment.key} is not a key of retrieve. {nearest or 'drapsweep retrieve --help lists them.'}"
        )
    _single(assignment)


def load_request(arguments: Sequence[str]) -> Request:
    if not arguments or ("=" in arguments[0] and not Path(arguments[0]).exists()):
        raise InputError(
            "retrieve needs the stack's file or folder first, as in: drapsweep retrieve psf.tif optics.na=0.85 ..."
        )
    path, words = Path(arguments[0]).expanduser(), read_words(arguments[1:])
    config_dirs = [folder.absolute() for folder in words.config_dirs]
    with open_tree(config_dirs) as tree:
        layers, _ = read_layers(words, tree)
        given = {_ALIASES.get(each.key, each.key): each for layer in layers for each in layer}
        recording = _recording(given)
        for assignment in given.values():
            with assignment.located():
                _check_key(assignment)
        assembly = Assembly(tree, [[Assignment("refine", True)], list(given.values())], [*config_dirs, Path.cwd()])
    sweep, attachments = assembly.sweep()
    check_keys(sweep)
    (method,), (condition,) = sweep.methods, sweep.conditions
    named = "optics" in given  # a whole instrument, chosen by name
    optics = {
        name: value
        for name, value in condition.settings["optics"].items()
        if f"optics.{name}" in given or (named and name in (*REQUIRED_OPTICS, "index"))
    }
    digest = hashlib.sha256(repr([path.absolute(), recording, optics, sweep.digest()]).encode()).hexdigest()[:8]
    output = assembly.fixed["output"]
    return Request(
        path=path,
        recording=recording,
        optics=optics,
        pupil=condition.settings["pupil"],
        method=method.settings,
        attachments=attachments,
        output=output_folder(output, assembly.fixed) if output else Path("outputs", f"{path.absolute().stem}-{digest}"),
        label=assembly.fixed["label"] or path.absolute().name,
        command=shlex.join(["drapsweep", "retrieve", *arguments]),
    )
