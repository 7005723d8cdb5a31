"""What `drapsweep retrieve` is asked to do. The method and the pupil are configured as in a study."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from drapsweep.pipeline.commands import RETRIEVE_GROUPS, RETRIEVE_IMAGING, RETRIEVE_KEYS, Recording
from drapsweep.pipeline.config.compose.merged_config import MergedConfig
from drapsweep.pipeline.config.compose.presets import read_alternatives
from drapsweep.pipeline.config.compose.search_path import search_path
from drapsweep.pipeline.config.compose.tree import Tree
from drapsweep.pipeline.config.expand.assemble import assemble
from drapsweep.pipeline.config.parse.arguments import read_arguments, subject_of
from drapsweep.pipeline.config.parse.assignments import Assignment, typed_values
from drapsweep.pipeline.config.parse.catalogue import key_suggestion
from drapsweep.pipeline.config.parse.notes import each_once
from drapsweep.pipeline.config.resolve.resolution import resolve_config
from drapsweep.pipeline.config.study import output_folder
from drapsweep.pipeline.measured.parsers import PARSERS
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.digest import DIGEST_DIGITS, digest
from drapsweep.pipeline.study.settings import Choice, MethodSpec
from drapsweep.pipeline.study.values import Value, format_value
from drapsweep.pipeline.worker.components import Attachments
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.imaging import Imaging

_ALIASES = {"diversity.z": "z", "diversity.defocus": "defocus"}
_LISTS = ("z", "defocus", "centre")
REQUIRED_OPTICS = ("na", "wavelength", "pixel_size")
_NAMED_OPTICS = (*REQUIRED_OPTICS, "index")  # what a choice of optics gives; the grid's size is found from the stack


@dataclass(frozen=True)
class Request:
    path: Path
    recording: Recording
    optics: dict[str, Value]  # only what was given
    imaging: Imaging
    given_imaging: frozenset[str]  # those of its fields that were; the images decide the rest
    pupil: Choice
    method: MethodSpec
    attachments: Attachments
    output: Path
    label: str
    command: str


def _check_single(assignment: Assignment) -> None:
    if not assignment.swept:
        return
    if assignment.text[:1].isdigit():
        typed_values(assignment, float)  # a decimal comma has its own message
    raise InputError(
        f"{assignment} gives several values, but retrieve solves once: give one, with a point for decimals."
    )


def _check_one_list(name: str, assignment: Assignment) -> None:
    """Refuse several lists, or bare numbers, for a key that takes one list."""
    value = assignment.value
    if isinstance(value, list) and (lists := [each for each in value if isinstance(each, list)]):
        if name in ("crop", "planes") and not assignment.swept:
            return  # their parsers take brackets within brackets
        raise InputError(
            f"{assignment} gives several lists, but retrieve solves once. Give one, as in "
            f"'{name}={format_value(lists[0])}', and run the command again for each other."
        )
    if name not in _LISTS or value is None:
        return
    if name == "centre" and not (isinstance(value, list) and len(value) == 2):
        raise InputError(f"{assignment} cannot be used: give one row and one column, as in 'centre=[32,40]'.")
    if assignment.swept:
        example = format_value(value) if isinstance(value, list) else "[-1,0,1]"
        raise InputError(f"{name} takes one list: write '{name}={example}'.")


def _take_recording(assignments: dict[str, Assignment]) -> Recording:
    """Its keys are removed from the assignments."""
    values = {}
    for name, declaration in keys.declarations(Recording).items():
        if assignment := assignments.pop(name, None):
            with assignment.located():
                if name in _LISTS or name in PARSERS:
                    _check_one_list(name, assignment)
                if name in PARSERS and assignment.value is not None:
                    values[name] = PARSERS[name](assignment)
                    continue
                _check_single(assignment)
                (values[name],) = typed_values(assignment, declaration.kind)
    return keys.built(Recording, values)


def _check_key(assignment: Assignment) -> None:
    key = assignment.key
    taken = [*RETRIEVE_KEYS, *RETRIEVE_IMAGING]
    if keys.group_of(key) not in RETRIEVE_GROUPS and key not in taken:
        known = [*keys.declarations(Recording), *(f"optics.{name}" for name in _NAMED_OPTICS), *taken]
        nearest = key_suggestion(key, known) or "drapsweep retrieve --help lists them."
        raise InputError(f"{key} is not a key of retrieve. {nearest}")
    _check_single(assignment)


def _given_optics(optics: Choice, given: dict[str, Assignment]) -> dict[str, Value]:
    """Nothing is assumed of measured data, so the default's values are left out."""
    chosen = _NAMED_OPTICS if "optics" in given else ()
    return {name: value for name, value in optics.parameters.items() if name in chosen or f"optics.{name}" in given}


def load_request(arguments: Sequence[str]) -> Request:
    words = read_arguments("retrieve", arguments)
    path = subject_of("retrieve", words)
    search = search_path(words)
    tree = Tree(search.config_dirs)
    with each_once():
        alternative, *others = read_alternatives(words, search, tree)
        if others:
            raise InputError(
                f"{' and '.join(alternative.pins)} has several values, but retrieve solves once: give one."
            )
        written = MergedConfig(alternative.layers, tree)
        tree = resolve_config(written, alternative, tree, search.folders)
    given = {_ALIASES.get(each.key, each.key): each for each in written}
    recording = _take_recording(given)
    for assignment in given.values():
        with assignment.located():
            _check_key(assignment)
    defaults = [Assignment(key, value) for key, value in RETRIEVE_KEYS.items()]
    assembled = assemble(tree, MergedConfig([defaults, list(given.values())], tree), search.folders)
    sweep = assembled.sweep
    if sweep.axes:
        raise InputError(f"{next(iter(sweep.axes))} is given a mapping, but retrieve solves once: give one value.")
    method, condition = sweep.cells.specs(0)
    optics = _given_optics(condition.optics, given)
    given_imaging = frozenset(keys.parameter_of(key) for key in given if key in RETRIEVE_IMAGING)
    asked = repr([path.absolute(), recording, optics, digest(sweep), *sorted(given_imaging)])
    name = f"{path.absolute().stem}-{hashlib.sha256(asked.encode()).hexdigest()[:DIGEST_DIGITS]}"
    return Request(
        path=path,
        recording=recording,
        optics=optics,
        imaging=condition.options.imaging,
        given_imaging=given_imaging,
        pupil=condition.pupil,
        method=method,
        attachments=assembled.attachments,
        output=output_folder(assembled.options, name),
        label=assembled.options.label or path.absolute().name,
        command=words.command,
    )
