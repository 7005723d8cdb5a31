"""From layers of assignments to a sweep."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from drapsweep.pipeline.config import keys
from drapsweep.pipeline.config.choices import MISSING, Choice, load_choice
from drapsweep.pipeline.config.expressions import Assignment, typed_values
from drapsweep.pipeline.config.sweep import Sweep, ordered
from drapsweep.pipeline.config.tree import Tree
from drapsweep.pipeline.config.values import shown
from drapsweep.pipeline.readers import read_map
from drapsweep.pipeline.worker.components import Attachments
from drapsweep.solver.errors import InputError, suggestion


class Assembly:
    """Takes the winning assignment of each key, gives it its type, and puts it where it belongs."""

    def __init__(self, tree: Tree, layers: list[list[Assignment]], folders: Sequence[Path]) -> None:
        self._tree, self._folders = tree, folders
        self.given = {assignment.key: assignment for layer in layers for assignment in layer}
        self._depth = {assignment.key: depth for depth, layer in enumerate(layers) for assignment in layer}
        self.fixed: dict[str, Any] = {}
        self.axes: dict[str, list[Any]] = {}
        self._lists: dict[str, list[float]] | None = None
        defaults = tree.defaults()
        self.choices = {group: self._choose(group) for group in tree.default_choices}
        for key, hint in keys.KEYS.items():
            self._set(self.given.get(key, Assignment(key, defaults[key])), hint)
        for key, assignment in self.given.items():
            if key not in keys.KEYS and key not in self.choices:
                with assignment.located():
                    self._set_parameter(assignment)

    def _choose(self, group: str) -> dict[str, Choice]:
        assignment = self.given.get(group, Assignment(group, self._tree.default_choices[group]))
        with assignment.located():
            if assignment.swept and group == "cluster":
                raise InputError(f"cluster={assignment.text} cannot be swept: give one value.")
            names = typed_values(
                assignment, str, list(self._tree.files[group]), lambda name: self._tree.spelling(group, name)
            )
        self._place(assignment, names)
        return {name: load_choice(self._tree, group, name, self._folders) for name in names}

    def _place(self, assignment: Assignment, values: list[Any]) -> None:
        if assignment.swept:
            self.axes[assignment.key] = ordered(values)
        else:
            self.fixed[assignment.key] = values[0]

    def _set(self, assignment: Assignment, hint: Any) -> None:
        with assignment.located():
            if assignment.swept and assignment.key not in keys.METHOD_KEYS | keys.CONDITION_KEYS:
                raise InputError(f"{assignment.key}={assignment.text} cannot be swept: give one value, without commas.")
            words = hint is str  # every such key takes lower-case words
            self._place(assignment, typed_values(assignment, hint, spell=str.lower if words else None))

    def _set_parameter(self, assignment: Assignment) -> None:
        key, group = assignment.key, keys.group_of(assignment.key)
        parameter = key.partition(".")[2] or key
        chosen = self.choices.get(group, {})
        if key == "cluster.workers" and any("jobs" in choice.parameters for choice in chosen.values()):
            parameter = "jobs"  # a job is one worker
        takers = {name: choice for name, choice in chosen.items() if parameter in choice.parameters}
        if key == "relaxation" and assignment.value is None:
            return
        if not takers:
            owners = [name for name in self._tree.files.get(group, {}) if chosen and self._has(group, name, parameter)]
            if owners and self._depth.get(group, -1) > self._depth[key]:
                return  # it belonged to a choice that a later layer replaced
            raise self._unknown(assignment, owners)
        if assignment.swept and group == "cluster":
            raise InputError(f"{key}={assignment.text} cannot be swept: give one value.")
        if key == "relaxation" and isinstance(assignment.value, dict):
            values = self._relaxation_lists(assignment, takers)
        else:
            values = typed_values(assignment, next(iter(takers.values())).hints.get(parameter))
        if assignment.swept:
            self.axes[key] = ordered(values)
        for choice in takers.values():
            choice.parameters[parameter] = None if assignment.swept else values[0]

    def _has(self, group: str, name: str, parameter: str) -> bool:
        if not self._tree.files[group][name].is_relative_to(keys.CONF):
            return parameter in self._tree.files[group][name].read_text("latin-1")  # without running the user's code
        return parameter in load_choice(self._tree, group, name, self._folders).parameters

    def _unknown(self, assignment: Assignment, owners: list[str]) -> InputError:
        key, group = assignment.key, keys.group_of(assignment.key)
        typed = f"{key}={assignment.text or shown(assignment.value)}"
        if owners:
            chosen = f"{group}={','.join(self.choices[group])}"
            return InputError(
                f"{typed} has no use with {chosen}. Leave it out, or choose {group}={' or '.join(owners)}."
            )
        own = [
            keys.parameter_key(group, each)
            for group, named in self.choices.items()
            for choice in named.values()
            for each in choice.parameters
        ]
        known = sorted({*keys.KEYS, *self._tree.files, *own, "relaxation"})
        endings = [each for each in known if each.endswith(f".{key}")]
        nearest = f"Did you mean {endings[0]}?" if endings else suggestion(key, known, listed=False)
        return InputError(f"{key} is not a key (in {typed}). {nearest or 'drapsweep run --help lists them.'}")

    def _relaxation_lists(self, assignment: Assignment, takers: dict[str, Choice]) -> list[float]:
        """An algorithm that the mapping leaves out runs at its own relaxation."""
        lists = {}
        for written, values in assignment.value.items():
            name = self._tree.spelling("algorithm", written)
            if name not in takers and self._depth.get("algorithm", -1) <= self._depth["relaxation"]:
                why = (
                    "takes no relaxation"
                    if name in self.choices["algorithm"]
                    else "is not among the study's algorithms"
                )
                raise InputError(
                    f"sweep.relaxation has a list for {name}, which {why}. Remove the list, or change sweep.algorithm."
                )
            lists[name] = typed_values(Assignment("relaxation", values, True), float)
        own = {name: [choice.parameters["relaxation"]] for name, choice in takers.items()}
        self._lists = {name: sorted(lists.get(name, own[name])) for name in takers}
        return list({value for values in self._lists.values() for value in values if isinstance(value, float)})

    def _relaxations(self) -> dict[str, list[float]]:
        takers = {
            name: choice for name, choice in self.choices["algorithm"].items() if "relaxation" in choice.parameters
        }
        shared = self.axes.get("relaxation")
        wanted = self._lists or {name: shared or [choice.parameters["relaxation"]] for name, choice in takers.items()}
        for name, values in wanted.items():
            if not all(isinstance(value, float) for value in values):
                raise InputError(f"algorithm={name} has no relaxation of its own: set one, as in relaxation=0.5.")
        accepted = {name: [value for value in wanted[name] if value in takers[name].relaxations] for name in takers}
        somewhere = {value for values in accepted.values() for value in values}
        for name, values in wanted.items():
            for value in values:
                if value not in (accepted[name] if self._lists else somewhere):
                    judges = {name: takers[name]} if self._lists else takers
                    ranges = ", ".join(f"{each} {choice.relaxations}" for each, choice in judges.items())
                    raise InputError(
                        f"relaxation={shown(value)} is out of range. "
                        f"Give a value that an algorithm of the study accepts: {ranges}."
                    )
        return accepted

    def _read_files(self) -> dict[str, Any]:
        arrays = {}
        for group in keys.CONDITION_GROUPS:
            key = f"{group}.file"
            assignment = self.given.get(key, Assignment(key, None))
            own = [choice.parameters["file"] for choice in self.choices[group].values() if "file" in choice.parameters]
            for name in self.axes.get(key, own):
                with assignment.located():
                    arrays[name] = read_map(key, name, [assignment.folder, *self._folders])
        return arrays

    def sweep(self) -> tuple[Sweep, Attachments]:
        groups = {group: self.choices[group] for group in keys.GROUPS}
        everything = [(group, name, choice) for group, named in groups.items() for name, choice in named.items()]
        for group, name, choice in everything:
            for parameter, value in choice.parameters.items():
                if value == MISSING:
                    raise InputError(
                        f"{group}={name} needs a value for {keys.parameter_key(group, parameter)}: set it."
                    )
        with self.given.get("relaxation", Assignment("relaxation", None)).located():
            relaxations = self._relaxations()
        arrays = self._read_files()
        fingerprints = {
            f"{group}={name}": choice.fingerprint for group, name, choice in everything if choice.fingerprint
        }
        fingerprints |= {name: hashlib.sha256(array.tobytes()).hexdigest()[:16] for name, array in arrays.items()}
        sweep = Sweep(
            fixed={key: value for key, value in self.fixed.items() if key not in keys.OTHER_KEYS and key != "cluster"},
            axes={key: self.axes[key] for key in sorted(self.axes, key=keys.rank)},
            choices={
                group: {name: {"_target_": choice.target} | choice.parameters for name, choice in named.items()}
                for group, named in groups.items()
            },
            relaxations=relaxations,
            fingerprints=fingerprints,
            trials=self.fixed["trials"],
        )
        code = {choice.target: choice.sources for _, _, choice in everything if choice.sources}
        return sweep, Attachments(code, arrays, ",".join(fingerprints.values()))
