"""The config groups, choices and keys that exist, and suggestions for a misspelt key.

A group, such as `algorithm`, is a folder of YAML files, and each file is one choice, such as `drap`. A section is the
first part of a dotted key, such as `noise` in `noise.snr_db`.

Help and completion use this module too, so it does not import Hydra.
"""

import dataclasses
import difflib
import functools
import pkgutil
from collections.abc import Collection, Sequence
from pathlib import Path

import yaml

import drapsweep.conf
from drapsweep.pipeline.commands import Recording
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.keys import KeyDeclaration
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import split_element
from drapsweep.solver.errors import format_suggestion
from drapsweep.solver.keys import Key
from drapsweep.solver.model.optics import FNumberOptics

CONF = Path(drapsweep.conf.__file__).parent  # the folder of the built-in config files
_RELAXATION = KeyDeclaration(
    keys.RELAXATION, float, Key("The algorithm's main parameter, λ or β. Each algorithm has its own default."), None, ()
)


def catalogue(config_dirs: Sequence[Path] = ()) -> dict[str, dict[str, Path]]:
    """Return the file of each choice, by group and then by name. A user's file replaces a built-in one of that name."""
    files: dict[str, dict[str, Path]] = {}
    for folder in (CONF, *config_dirs):
        for path in sorted([*folder.glob("*/*.yaml"), *folder.glob("*/*.yml")]):
            if not path.name.startswith(".") and not path.parent.name.startswith("."):
                files.setdefault(path.parent.name, {})[path.stem] = path
    return files


@functools.cache
def default_choices() -> dict[str, str]:
    """Return the name of each built-in group's default choice, as conf/config.yaml lists them."""
    entries = yaml.safe_load((CONF / "config.yaml").read_text("utf-8"))["defaults"]
    return {group: name for entry in entries if isinstance(entry, dict) for group, name in entry.items()}


@functools.cache
def choice_keys() -> list[KeyDeclaration]:
    """Return the declarations of the built-in choices' parameters.

    They have no defaults, since the values are in the choices' files.
    """
    declarations = [_RELAXATION]
    files = catalogue()
    for group in (*default_choices(), *keys.KEYED_GROUPS):
        for path in files.get(group, {}).values():
            target = yaml.safe_load(path.read_text("utf-8")).get("_target_")
            owner = target and pkgutil.resolve_name(target)
            if dataclasses.is_dataclass(owner):
                declared = keys.declarations(owner, f"{group}.").values()
                declarations += [dataclasses.replace(each, default=None) for each in declared]
    declarations.append(dataclasses.replace(keys.declarations(FNumberOptics, "optics.")[keys.F_NUMBER], default=None))
    return list({(each.name, each.key): each for each in declarations}.values())


def _all_declarations() -> list[KeyDeclaration]:
    return [*keys.KEYS.values(), *choice_keys(), *keys.declarations(Recording).values()]


@functools.cache
def _units() -> dict[str, str]:
    """Return the unit of each key that has one. `wavefront.tilt` has one, although one choice takes it as a switch."""
    return {each.name: each.key.unit for each in _all_declarations() if each.key.unit}


@functools.cache
def find_declaration(key: str) -> KeyDeclaration | None:
    """Return the declaration of a key of a study or of a measured stack, or None if there is no such key."""
    return next((each for each in _all_declarations() if each.name == key), None)


@functools.cache
def is_key_or_section(name: str) -> bool:
    """Return whether a name without dots is a built-in key or section. The keys of a measured stack count too."""
    every = [*keys.KEYS, *keys.declarations(Recording), *default_choices(), keys.METRIC, "sweep", "hydra"]
    return keys.canonical_key(name) in (keys.RELAXATION, *(key.partition(".")[0] for key in every))


def shown_units(sweep: Sweep) -> dict[str, str]:
    """Return the unit of each key whose values in a sweep are not in the unit that `unit_of` gives."""
    units = {key: sweep.unit(key) for key in (*sweep.units, *sweep.axes) if sweep.unit(key)}
    return units | {key: "" for key in sweep.parameters if unit_of(key) and bool in map(type, sweep.values(key))}


def unit_of(key: str) -> str:
    """Return the unit of a key, or "" if it has none.

    A parameter of a user's choice has the unit of the built-in key of the same name. An element of a list, such as
    `diversity.defocus.0`, has the unit of the list.
    """
    return _units().get(split_element(key)[0], "")


# The least similarity, from 0 to 1, for a suggestion. Names are short, so a lower one would pair "plane" with "label".
_MIN_SIMILARITY = 0.65


def _keys_named(name: str, known: Collection[str]) -> list[str]:
    """Return the known keys that have exactly this name, either alone or after any section."""
    return [each for each in known if each == keys.canonical_key(name) or each.endswith(f".{name}")]


def _nearest_within(section: str, name: str, known: Collection[str]) -> list[str]:
    """Return a list with the known key that is most like `name`, or an empty list if none is similar.

    The candidates are the keys in `section` and the keys without a section. Only the names after the section are
    compared, since the shared prefix would make all its keys look alike.
    """
    without_section = {each: each for each in known if "." not in each and each != section}
    within = {keys.parameter_name(each).lower(): each for each in known if each.startswith(f"{section}.")}
    by_name = without_section | within
    return [by_name[each] for each in difflib.get_close_matches(name.lower(), by_name, n=1, cutoff=_MIN_SIMILARITY)]


def key_suggestion(key: str, known: Collection[str]) -> str:
    """Return the sentence "Did you mean ...?" for the most similar known key, or "" if none is similar."""
    section, _, name = key.partition(".")
    has_a_section = bool(name) and is_key_or_section(section)
    candidates = _keys_named(key, known)
    if not candidates and not has_a_section:
        return format_suggestion(key, known, list_all=False)
    candidates = candidates or _keys_named(name, known) or _nearest_within(section, name, known)
    return f"Did you mean {candidates[0]}?" if candidates else ""


def swept_key_suggestion(key: str, swept: Collection[str]) -> str:
    """Return sentences that suggest the most similar swept key, and that list all the swept keys."""
    return f"{key_suggestion(key, swept)} Choose from: {', '.join(swept)}.".lstrip()
