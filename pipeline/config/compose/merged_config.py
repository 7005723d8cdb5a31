"""What the user gave: for each key, the assignment that wins."""

import dataclasses
from collections.abc import Iterator

from drapsweep.pipeline.config.compose.tree import Tree
from drapsweep.pipeline.config.parse.assignments import MISSING, Assignment, Form
from drapsweep.pipeline.config.parse.catalogue import CONF
from drapsweep.pipeline.config.parse.notes import log
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.values import Value, element_of, merged
from drapsweep.solver.errors import InputError

Layer = list[Assignment]

_BENEATH_ALL = -1  # the depth of a key that no layer has set


def is_from_our_preset(assignment: Assignment) -> bool:
    return assignment.folder.is_relative_to(CONF)


def leave_out(assignment: Assignment, why: str) -> None:
    """Say so of the user's own."""
    if not is_from_our_preset(assignment):
        log.warning(f"{assignment.cited} is left out: {why}.")


def is_within(key: str, section: str) -> bool:
    return key == section or key.startswith(f"{section}.")


def _merges_into(later: Assignment, earlier: Assignment) -> bool:
    are_mappings = isinstance(earlier.value, dict) and isinstance(later.value, dict)
    return are_mappings and earlier.swept == later.swept and later.key != "exclude"


class MergedConfig:
    """The layers come weakest first."""

    def __init__(self, layers: list[Layer], tree: Tree) -> None:
        self._tree = tree
        self._winners: dict[str, Assignment] = {}
        self._depths: dict[str, int] = {}
        self._unswept: dict[str, Assignment] = {}  # which comes back if a sweep of its key is deleted
        self.written = [assignment for layer in layers for assignment in layer]
        self.deletions: list[tuple[Assignment, list[Assignment]]] = []  # each with what it took away
        for depth, layer in enumerate(layers):
            self._check_one_kind(layer)
            for assignment in layer:
                if assignment.form is Form.DELETION:
                    self._delete(assignment)
                elif assignment.value != MISSING or assignment.key not in self._winners:
                    self._add(assignment, depth)

    def _own_list(self, assignment: Assignment) -> tuple[str, str] | None:
        """Return the key and the choice of an assignment such as sweep.relaxation.raar."""
        if not assignment.swept:
            return None
        head, _, name = assignment.key.rpartition(".")
        if keys.canonical(head) == keys.RELAXATION:
            return keys.RELAXATION, name
        own = self._tree.for_one_choice(assignment.key)
        has_mappings = isinstance(assignment.value, list) and any(isinstance(each, dict) for each in assignment.value)
        return own if own and (keys.is_method(own[0]) or not has_mappings) else None

    def _check_one_kind(self, layer: Layer) -> None:
        listed = {own[0] for own in map(self._own_list, layer) if own}
        for assignment in layer:
            if assignment.key in listed and assignment.form is not Form.DELETION:
                with assignment.located():
                    kind = "algorithms" if keys.is_method(assignment.key) else "choices"
                    raise InputError(f"{assignment.key} has values for all {kind} and for single ones: keep one kind.")

    def _add(self, assignment: Assignment, depth: int) -> None:
        if own := self._own_list(assignment):
            key, algorithm = own
            assignment = dataclasses.replace(assignment, key=key, value={algorithm: assignment.value}, text="")
        key = assignment.key
        earlier = self._winners.pop(key, None)
        if assignment.swept and isinstance(assignment.value, dict):
            self._depths |= {f"{key}.{algorithm.lower()}": depth for algorithm in assignment.value}
        if earlier and _merges_into(assignment, earlier):
            assignment = dataclasses.replace(assignment, value=merged(earlier.value, assignment.value), text="")
        for element in [each for each in self if keys.is_element(each.key) and element_of(each.key)[0] == key]:
            if self._depths[element.key] < depth or not assignment.place:
                leave_out(self._winners.pop(element.key), f"{assignment} comes later, and gives the whole list")
        self._winners[key] = assignment
        self._depths[key] = depth
        if not assignment.swept:
            self._unswept[key] = assignment

    def _delete(self, deletion: Assignment) -> None:
        """Under `sweep`, it takes away only axes."""
        if own := self._own_list(deletion):
            self._delete_own_list(deletion, *own)
            return
        is_every_axis = deletion.key == "sweep"
        only_axes = deletion.swept or is_every_axis
        found = [each for each in self if is_every_axis or is_within(each.key, deletion.key)]
        found = [each for each in found if each.swept or not only_axes]
        for assignment in found:
            del self._winners[assignment.key]
            if only_axes and assignment.key in self._unswept:
                self._winners[assignment.key] = self._unswept[assignment.key]
        self.deletions.append((deletion, found))

    def _delete_own_list(self, deletion: Assignment, key: str, algorithm: str) -> None:
        lists = self.get(key)
        found = []
        if isinstance(lists.value, dict) and algorithm in lists.value:
            found.append(dataclasses.replace(lists, key=deletion.key, value=lists.value[algorithm]))
            others = {name: values for name, values in lists.value.items() if name != algorithm}
            self.remove(key)
            if others:
                self.put(dataclasses.replace(lists, value=others))
        self.deletions.append((deletion, found))

    def __iter__(self) -> Iterator[Assignment]:
        return iter(list(self._winners.values()))

    def __contains__(self, key: str) -> bool:
        return key in self._winners

    def get(self, key: str, default: Value = None) -> Assignment:
        return self._winners.get(key, Assignment(key, default))

    def parameters(self, group: str) -> list[str]:
        """The names of those that are given for the group's choices."""
        return [keys.parameter_of(each.key) for each in self if each.key.startswith(f"{group}.")]

    def put(self, assignment: Assignment, *, in_place_of: str | None = None) -> None:
        """It takes the place of its key's, or of another key's, in the same layer. A new key lies beneath all."""
        key = in_place_of or assignment.key
        self._depths[assignment.key] = self._depths.get(key, _BENEATH_ALL)
        if key != assignment.key:
            self.remove(key)
        self._winners[assignment.key] = assignment

    def remove(self, key: str) -> None:
        self._winners.pop(key, None)

    def is_later(self, key: str, other: str) -> bool:
        """Whether a key was set in a stronger layer than another."""
        return self._depths.get(key, _BENEATH_ALL) > self._depths.get(other, _BENEATH_ALL)
