"""Which groups, choices and keys there are, and which one a misspelt name may mean.

Help and completion use this module too, so it does not load Hydra.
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
from drapsweep.pipeline.study.keys import Declaration
from drapsweep.pipeline.study.values import element_of
from drapsweep.solver.errors import suggestion
from drapsweep.solver.keys import Key

CONF = Path(drapsweep.conf.__file__).parent
_RELAXATION = Declaration(keys.RELAXATION, float, Key("λ or β; by default each algorithm's own"), None, ())


def catalogue(config_dirs: Sequence[Path] = ()) -> dict[str, dict[str, Path]]:
    """Each group's files by name. The user's take the place of ours."""
    files: dict[str, dict[str, Path]] = {}
    for folder in (CONF, *config_dirs):
        for path in sorted([*folder.glob("*/*.yaml"), *folder.glob("*/*.yml")]):
            if not path.name.startswith(".") and not path.parent.name.startswith("."):
                files.setdefault(path.parent.name, {})[path.stem] = path
    return files


@functools.cache
def default_choices() -> dict[str, str]:
    entries = yaml.safe_load((CONF / "config.yaml").read_text("utf-8"))["defaults"]
    return {group: name for entry in entries if isinstance(entry, dict) for group, name in entry.items()}


@functools.cache
def choice_keys() -> list[Declaration]:
    """The parameters that our own choices declare. Their values are in the choices' files."""
    found = [_RELAXATION]
    files = catalogue()
    for group in default_choices():
        for path in files[group].values():
            target = yaml.safe_load(path.read_text("utf-8")).get("_target_")
            owner = target and pkgutil.resolve_name(target)
            if dataclasses.is_dataclass(owner):
                declared = keys.declarations(owner, f"{group}.").values()
                found += [dataclasses.replace(each, default=None) for each in declared]
    return list({(each.name, each.key): each for each in found}.values())


@functools.cache
def declaration_of(key: str) -> Declaration | None:
    """Among the keys of a study and of a measured stack."""
    every = [*keys.KEYS.values(), *choice_keys(), *keys.declarations(Recording).values()]
    return next((each for each in every if each.name == key), None)


@functools.cache
def is_key_or_section(name: str) -> bool:
    """Whether any key of ours, or of a measured stack, begins with this name."""
    every = [*keys.KEYS, *keys.declarations(Recording), *default_choices(), keys.METRIC, "sweep", "hydra"]
    return keys.canonical(name) in (keys.RELAXATION, *(key.partition(".")[0] for key in every))


def unit_of(key: str) -> str:
    """A user's own parameter has the unit of ours of the same name, and an element that of its list."""
    declaration = declaration_of(element_of(key)[0])
    return declaration.key.unit if declaration else ""


_LIKENESS = 0.65  # from 0 to 1; names are short, so a looser one would pair "plane" with "label"


def _named(name: str, known: Collection[str]) -> list[str]:
    """The keys of exactly that name, in any section or in none."""
    return [each for each in known if each == keys.canonical(name) or each.endswith(f".{name}")]


def _nearest_within(section: str, name: str, known: Collection[str]) -> list[str]:
    """Only the names are compared: by the section that they share, all its keys would look alike."""
    loose = {each: each for each in known if "." not in each and each != section}
    within = {keys.parameter_of(each).lower(): each for each in known if each.startswith(f"{section}.")}
    by_name = loose | within
    return [by_name[each] for each in difflib.get_close_matches(name.lower(), by_name, n=1, cutoff=_LIKENESS)]


def key_suggestion(key: str, known: Collection[str]) -> str:
    """The nearest of the known keys, as a sentence; nothing if none is near."""
    section, _, name = key.partition(".")
    has_a_section = bool(name) and is_key_or_section(section)
    meant = _named(key, known)
    if not meant and not has_a_section:
        return suggestion(key, known, listed=False)
    meant = meant or _named(name, known) or _nearest_within(section, name, known)
    return f"Did you mean {meant[0]}?" if meant else ""


def swept_key_suggestion(key: str, swept: Collection[str]) -> str:
    """The nearest of the swept keys, and all of them."""
    return f"{key_suggestion(key, swept)} Choose from: {', '.join(swept)}.".lstrip()
