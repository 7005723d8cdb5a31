"""The `MergedConfig`, which merges layers of assignments and keeps the winning assignment for each key.

A layer is the list of assignments from one source, such as a file or the command line. A later layer wins. A choice is
one option of a config group, as `raar` is of `algorithm`, and a parameter may be swept for one choice alone.
"""

import dataclasses
import itertools
from collections.abc import Iterator

from drapsweep.pipeline.config.compose.tree import ConfigTree
from drapsweep.pipeline.config.parse.assignments import MISSING, Assignment, AssignmentForm
from drapsweep.pipeline.config.parse.catalogue import CONF
from drapsweep.pipeline.config.parse.config_log import log
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.values import Value, merge_values, split_element
from drapsweep.solver.errors import InputError

Layer = list[Assignment]

_BELOW_ALL_LAYERS = -1  # the layer index of a key that no layer has set


def is_from_builtin_preset(assignment: Assignment) -> bool:
    return assignment.folder.is_relative_to(CONF)


def warn_ignored(assignment: Assignment, why: str) -> None:
    """Warn that an assignment is ignored, and why. There is no warning if it comes from a built-in preset."""
    if not is_from_builtin_preset(assignment):
        log.warning(f"{assignment.text_with_location} is left out: {why}.")


def is_within(key: str, section: str) -> bool:
    """Return whether the key is `section` itself, or a dotted key under it."""
    return key == section or key.startswith(f"{section}.")


def _should_merge(later: Assignment, earlier: Assignment) -> bool:
    """Return whether the later value is a mapping to merge into the earlier one, and does not replace it."""
    are_mappings = isinstance(earlier.value, dict) and isinstance(later.value, dict)
    return are_mappings and earlier.swept == later.swept and later.key != "exclude"


class MergedConfig:
    """The winning assignment of each key, from layers that are given with the lowest priority first.

    Iterating over it yields those assignments. The later stages change it in place, with `put` and `remove`.
    """

    def __init__(self, layers: list[Layer], tree: ConfigTree) -> None:
        self._tree = tree
        self._winners: dict[str, Assignment] = {}
        self._layer_indices: dict[str, int] = {}  # for each key, the index of the layer that set it
        self._unswept: dict[str, Assignment] = {}  # each key's last single value, restored if its sweep is deleted
        self.all_assignments = [assignment for layer in layers for assignment in layer]
        self.deletions: list[tuple[Assignment, list[Assignment]]] = []  # each deletion, with what it removed
        for layer_index, layer in enumerate(layers):
            self._check_per_choice_conflicts(layer)
            for assignment in layer:
                if assignment.form is AssignmentForm.DELETION:
                    self._delete(assignment)
                # as in Hydra, ??? never replaces a value
                elif assignment.value != MISSING or assignment.key not in self._winners:
                    self._add(assignment, layer_index)
        self._drop_replaced_aperture()

    def _drop_replaced_aperture(self) -> None:
        """Remove the NA or the f-number if a later layer gives the other, unless a user's optics may take both."""
        name = str(self.get("optics", self._tree.default_choices["optics"]).value)
        if name in self._tree.files["optics"] and not self._tree.has_users_file("optics", name):
            for later, earlier in itertools.permutations((keys.NA, keys.F_NUMBER)):
                if later in self and self.is_later(later, earlier):
                    self.remove(earlier)

    def _split_per_choice_sweep(self, assignment: Assignment) -> tuple[str, str] | None:
        """Return the parameter's key and the choice's name, if the assignment sweeps a parameter for one choice.

        An example is `sweep.relaxation.raar`. Any other assignment gives None.
        """
        if not assignment.swept:
            return None
        head, _, name = assignment.key.rpartition(".")
        if keys.canonical_key(head) == keys.RELAXATION:
            return keys.RELAXATION, name
        own = self._tree.split_choice_key(assignment.key)
        # Outside the algorithms, one choice's sweep of mappings keeps its key, for `merge_mappings` to handle.
        has_mappings = isinstance(assignment.value, list) and any(isinstance(each, dict) for each in assignment.value)
        return own if own and (keys.is_method_key(own[0]) or not has_mappings) else None

    def _check_per_choice_conflicts(self, layer: Layer) -> None:
        """Raise InputError if one layer both sets a parameter for all choices and sweeps it for a single choice."""
        listed = {own[0] for own in map(self._split_per_choice_sweep, layer) if own}
        for assignment in layer:
            if assignment.key in listed and assignment.form is not AssignmentForm.DELETION:
                with assignment.locate_errors():
                    kind = "algorithms" if keys.is_method_key(assignment.key) else "choices"
                    raise InputError(
                        f"{assignment.key} has values for all {kind} and for single {kind}: keep only one of the two."
                    )

    def _add(self, assignment: Assignment, layer_index: int) -> None:
        """Make the assignment the winner for its key.

        Sweeps for single choices, such as `relaxation.drap=0.3,0.4`, are collected under the parameter's key, in a
        mapping from each choice's name to its values.
        """
        if own := self._split_per_choice_sweep(assignment):
            key, choice = own
            assignment = dataclasses.replace(assignment, key=key, value={choice: assignment.value}, text="")
        key = assignment.key
        earlier = self._winners.pop(key, None)
        # Each choice's list keeps its own priority, under a key such as relaxation.drap, for `is_later`.
        if assignment.swept and isinstance(assignment.value, dict):
            self._layer_indices |= {f"{key}.{choice.lower()}": layer_index for choice in assignment.value}
        if earlier and _should_merge(assignment, earlier):
            assignment = dataclasses.replace(assignment, value=merge_values(earlier.value, assignment.value), text="")
        # A whole list replaces its elements, such as diversity.defocus.0, from an earlier layer or an earlier argument.
        for element in [each for each in self if keys.is_element(each.key) and split_element(each.key)[0] == key]:
            if self._layer_indices[element.key] < layer_index or not assignment.location:
                warn_ignored(self._winners.pop(element.key), f"{assignment} comes later, and gives the whole list")
        self._winners[key] = assignment
        self._layer_indices[key] = layer_index
        if not assignment.swept:
            self._unswept[key] = assignment

    def _delete(self, deletion: Assignment) -> None:
        """Remove the assignments that a deletion names. `~sweep` and `~sweep.KEY` remove only swept ones."""
        if own := self._split_per_choice_sweep(deletion):
            self._delete_per_choice_sweep(deletion, *own)
            return
        is_every_axis = deletion.key == "sweep"
        only_axes = deletion.swept or is_every_axis
        deleted = [each for each in self if is_every_axis or is_within(each.key, deletion.key)]
        deleted = [each for each in deleted if each.swept or not only_axes]
        for assignment in deleted:
            del self._winners[assignment.key]
            if only_axes and assignment.key in self._unswept:
                self._winners[assignment.key] = self._unswept[assignment.key]
        self.deletions.append((deletion, deleted))

    def _delete_per_choice_sweep(self, deletion: Assignment, key: str, choice: str) -> None:
        """Remove one choice's values from the sweep of a parameter, as `~sweep.relaxation.raar` does."""
        lists = self.get(key)
        deleted = []
        if isinstance(lists.value, dict) and choice in lists.value:
            deleted.append(dataclasses.replace(lists, key=deletion.key, value=lists.value[choice]))
            others = {name: values for name, values in lists.value.items() if name != choice}
            self.remove(key)
            if others:
                self.put(dataclasses.replace(lists, value=others))
        self.deletions.append((deletion, deleted))

    def __iter__(self) -> Iterator[Assignment]:
        return iter(list(self._winners.values()))

    def __contains__(self, key: str) -> bool:
        return key in self._winners

    def get(self, key: str, default: Value = None) -> Assignment:
        """Return the key's winning assignment, or an assignment of `default` if the key is not set."""
        return self._winners.get(key, Assignment(key, default))

    def parameters(self, group: str) -> list[str]:
        """Return the names of the parameters that are set for the group's choices, as `snr_db` is by `noise.snr_db`."""
        return [keys.parameter_name(each.key) for each in self if each.key.startswith(f"{group}.")]

    def put(self, assignment: Assignment, *, in_place_of: str | None = None) -> None:
        """Replace the assignment of the same key, or of the key `in_place_of`, and keep that key's priority.

        A key that was not set before gets the lowest priority of all.
        """
        key = in_place_of or assignment.key
        self._layer_indices[assignment.key] = self._layer_indices.get(key, _BELOW_ALL_LAYERS)
        if key != assignment.key:
            self.remove(key)
        self._winners[assignment.key] = assignment

    def remove(self, key: str) -> None:
        self._winners.pop(key, None)

    def is_later(self, key: str, other: str) -> bool:
        """Return whether `key` was set in a layer of higher priority than `other`."""
        return self._layer_indices.get(key, _BELOW_ALL_LAYERS) > self._layer_indices.get(other, _BELOW_ALL_LAYERS)
