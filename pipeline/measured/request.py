"""The translation of the arguments of `drapsweep retrieve` into a checked request.

The keys that describe the stack are the fields of `Recording`. The method (an algorithm with its parameters), the
optics and the pupil are configured as in a study, except that no key may be *swept*, or given several values.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from drapsweep.pipeline.commands import RETRIEVE_GROUPS, RETRIEVE_IMAGING, RETRIEVE_KEYS, Recording
from drapsweep.pipeline.config.compose.alternatives import read_alternatives
from drapsweep.pipeline.config.compose.merged_config import MergedConfig
from drapsweep.pipeline.config.compose.search_path import build_search_path
from drapsweep.pipeline.config.compose.tree import ConfigTree
from drapsweep.pipeline.config.expand.assemble import assemble
from drapsweep.pipeline.config.parse.arguments import read_arguments, require_subject
from drapsweep.pipeline.config.parse.assignments import Assignment, coerce_values
from drapsweep.pipeline.config.parse.catalogue import key_suggestion
from drapsweep.pipeline.config.parse.config_log import log_each_message_once
from drapsweep.pipeline.config.resolve.resolution import resolve_config
from drapsweep.pipeline.config.study import output_folder
from drapsweep.pipeline.measured.parsers import PARSERS
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.digest import DIGEST_DIGITS, digest
from drapsweep.pipeline.study.effects import INSTRUMENT
from drapsweep.pipeline.study.settings import MethodSpec
from drapsweep.pipeline.study.values import Value, format_value
from drapsweep.pipeline.worker.components import Attachments
from drapsweep.solver.errors import InputError, check_number
from drapsweep.solver.model.imaging import Imaging
from drapsweep.solver.model.optics import na_of

_ALIASES = {"diversity.z": "z", "diversity.defocus": "defocus"}
_LIST_KEYS = ("z", "defocus", "centre")
REQUIRED_OPTICS = ("na", "wavelength", "pixel_size")
# The parameters that optics=NAME supplies. The grid's size is not among them, because it is found from the stack.
_NAMED_OPTICS = (*REQUIRED_OPTICS, "index")


@dataclass(frozen=True)
class RetrievalRequest:
    """Everything that the user asked `drapsweep retrieve` to do."""

    path: Path  # the image file, or a folder with one image for each plane
    recording: Recording  # what the user stated about the stack
    optics: dict[str, Value]  # only the parameters that the user gave, without any defaults
    imaging: Imaging
    given_imaging: frozenset[str]  # the fields of `imaging` that the user gave; the others are left to the fit
    pupil: Choice
    pupil_edge: str
    method: MethodSpec
    attachments: Attachments
    output: Path
    label: str  # the title of the report
    command: str  # the command line that reproduces the result


def _check_single_value(assignment: Assignment) -> None:
    """Raise InputError if a key is given several values."""
    if not assignment.swept:
        return
    if assignment.text[:1].isdigit():
        coerce_values(assignment, float)  # raises a more specific error if the comma seems to be a decimal comma
    raise InputError(
        f"{assignment} gives several values, but retrieve cannot sweep a key. Give one value, and write any decimals "
        "with a point."
    )


def _check_one_list(name: str, assignment: Assignment) -> None:
    """Raise InputError if a key that takes one list is given several lists, or numbers without brackets."""
    value = assignment.value
    if isinstance(value, list) and (lists := [each for each in value if isinstance(each, list)]):
        if name in ("crop", "planes") and not assignment.swept:
            return  # the parsers of these keys accept nested brackets
        raise InputError(
            f"{assignment} gives several lists, but retrieve cannot sweep a key. Give one list, as in "
            f"'{name}={format_value(lists[0])}', and run the command again for each of the others."
        )
    if name not in _LIST_KEYS or value is None:
        return
    if name == "centre" and not (isinstance(value, list) and len(value) == 2):
        raise InputError(f"{assignment} cannot be used: give one row and one column, as in 'centre=[32,40]'.")
    if assignment.swept:
        example = format_value(value) if isinstance(value, list) else "[-1,0,1]"
        raise InputError(f"{name} takes one list: write '{name}={example}'.")


def _pop_recording(assignments: dict[str, Assignment]) -> Recording:
    """Remove the keys of `Recording` from the assignments, and return the `Recording` that they describe."""
    values = {}
    for name, declaration in keys.declarations(Recording).items():
        if assignment := assignments.pop(name, None):
            with assignment.locate_errors():
                if name in _LIST_KEYS or name in PARSERS:
                    _check_one_list(name, assignment)
                if name in PARSERS and assignment.value is not None:
                    values[name] = PARSERS[name](assignment)
                    continue
                _check_single_value(assignment)
                (values[name],) = coerce_values(assignment, declaration.kind)
    return keys.build_options(Recording, values)


def _check_key(assignment: Assignment) -> None:
    """Raise InputError if a study key does not apply to `retrieve`, or is given several values."""
    key = assignment.key
    accepted = [*RETRIEVE_KEYS, *RETRIEVE_IMAGING]
    if keys.group_name(key) not in (*RETRIEVE_GROUPS, *keys.KEYED_GROUPS) and key not in accepted:
        known = [*keys.declarations(Recording), *(f"optics.{name}" for name in _NAMED_OPTICS), *accepted]
        nearest = key_suggestion(key, known) or "Run drapsweep retrieve --help to list its keys."
        raise InputError(f"{key} is not a key of retrieve. {nearest}")
    _check_single_value(assignment)


def _given_optics(optics: Choice, given: dict[str, Assignment]) -> dict[str, Value]:
    """Return the parameters of the optics that the user gave, either one by one or through optics=NAME.

    The values of the default optics are left out, because nothing may be assumed about measured data.
    """
    chosen = (*_NAMED_OPTICS, "f_number") if "optics" in given else ()
    values = {name: value for name, value in optics.parameters.items() if name in chosen or f"optics.{name}" in given}
    if optics.is_built_in and "f_number" in values:
        check_number(keys.F_NUMBER, values["f_number"], above=0)
        values["na"] = na_of(values.pop("f_number"))
    return values


def load_request(arguments: Sequence[str]) -> RetrievalRequest:
    """Build the request that the command's arguments describe. Raise InputError if they are invalid."""
    parsed = read_arguments("retrieve", arguments)
    path = require_subject("retrieve", parsed)
    search = build_search_path(parsed)
    tree = ConfigTree(search.config_dirs)
    with log_each_message_once():
        alternative, *others = read_alternatives(parsed, search, tree)
        if others:
            raise InputError(
                f"{' and '.join(alternative.swept_values)} has several values, but retrieve cannot sweep a key: give "
                "one value."
            )
        written = MergedConfig(alternative.layers, tree)
        tree = resolve_config(written, alternative, tree, search.folders)
    given = {_ALIASES.get(each.key, each.key): each for each in written}
    recording = _pop_recording(given)
    if (fitted := given.pop(INSTRUMENT, None)) and coerce_values(fitted, bool) != [True]:
        raise InputError(f"{fitted} cannot be used, because retrieve always fits the instrument: leave it out.")
    for assignment in given.values():
        with assignment.locate_errors():
            _check_key(assignment)
    defaults = [Assignment(key, value) for key, value in RETRIEVE_KEYS.items()]
    # The remaining keys are assembled as a study with a single method and a single set of optics.
    assembled = assemble(tree, MergedConfig([defaults, list(given.values())], tree), search.folders)
    sweep = assembled.sweep
    if sweep.axes:
        raise InputError(
            f"{next(iter(sweep.axes))} is given a mapping, but retrieve cannot sweep a key: give one value."
        )
    method, condition = sweep.cells.specs(0)
    optics = _given_optics(condition.optics, given)
    given_imaging = frozenset(keys.parameter_name(key) for key in given if key in RETRIEVE_IMAGING)
    # The default output folder is named by a hash of the request, so that different requests get different folders.
    identity = repr([path.absolute(), recording, optics, digest(sweep), *sorted(given_imaging)])
    name = f"{path.absolute().stem}-{hashlib.sha256(identity.encode()).hexdigest()[:DIGEST_DIGITS]}"
    return RetrievalRequest(
        path=path,
        recording=recording,
        optics=optics,
        imaging=condition.options.imaging,
        given_imaging=given_imaging,
        pupil=condition.pupil,
        pupil_edge=condition.options.pupil_edge,
        method=method,
        attachments=assembled.attachments,
        output=output_folder(assembled.options, name),
        label=assembled.options.label or path.absolute().name,
        command=parsed.command,
    )
