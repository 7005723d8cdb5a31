"""From what the user gave to a sweep: each key's winning assignment gets its type, and is put where it belongs."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from drapsweep.pipeline.config.compose.globs import without_glob
from drapsweep.pipeline.config.compose.merged_config import MergedConfig, is_within, leave_out
from drapsweep.pipeline.config.compose.tree import Tree
from drapsweep.pipeline.config.expand import intervals, per_choice, points
from drapsweep.pipeline.config.expand.chosen import Chosen, refuse_unless_replaced
from drapsweep.pipeline.config.expand.exclusions import read_exclusions
from drapsweep.pipeline.config.expand.nested import merge_mappings
from drapsweep.pipeline.config.expand.per_choice import replace_defaults
from drapsweep.pipeline.config.parse.assignments import MISSING, Assignment, check_distinct, typed_values
from drapsweep.pipeline.config.parse.notes import log
from drapsweep.pipeline.config.resolve import zipping
from drapsweep.pipeline.config.resolve.choices import LoadedChoice, fingerprint_of, load_choice
from drapsweep.pipeline.config.resolve.metrics import load_metrics, recomputed
from drapsweep.pipeline.readers import read_map
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.limits import check_size
from drapsweep.pipeline.study.rounding import KnownValues, without_roundings
from drapsweep.pipeline.study.settings import Choice, Metric, StudyOptions
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import Value, distinct, element_of, format_value, ordered
from drapsweep.pipeline.worker.components import Attachments
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError, check_choice
from drapsweep.solver.options import Options
from drapsweep.solver.projection.scheme import SIGNATURES

_STRUCTURE = ("zip", "exclude", "metrics", "recompute")  # keys about other keys, which have readers of their own


@dataclass(frozen=True)
class Assembled:
    sweep: Sweep
    attachments: Attachments
    options: StudyOptions
    cluster: Choice
    unswept: dict[str, Value]  # by key
    ranges: intervals.Ranges  # of the keys that are intervals
    data_folders: tuple[Path, ...]  # of the study files that name data files


def assemble(tree: Tree, given: MergedConfig, folders: Sequence[Path]) -> Assembled:
    """Return the sweep that a config describes, with its options. The user's code and files are sought in `folders`."""
    return _Assembly(tree, given, folders).assembled()


class _Assembly:
    def __init__(self, tree: Tree, given: MergedConfig, folders: Sequence[Path]) -> None:
        self._tree = tree
        self._given = given
        self._folders = folders
        self._fixed: dict[str, Value] = {}
        self._axes: dict[str, list[Value]] = {}
        self._own_values: dict[str, per_choice.OwnValues] = {}
        self._chosen = Chosen()
        self._by_choice: dict[str, per_choice.OwnValues] = {}  # of the keys that vary along `point` with their group
        self._zipped = zipping.zipped_keys(given.get("zip"))
        self._metrics = load_metrics(tree, given.get("metrics"), folders)

    def assembled(self) -> Assembled:
        for group, default in self._tree.default_choices.items():
            self._choose(self._given.get(group, default))
        for group, choice in self._chosen.of_the_experiment():
            for parameter in choice.parameters:
                self._gather(keys.parameter_key(group, parameter))
        self._set_our_keys()
        self._set_parameters()
        self._check_parameters()
        arrays = self._read_files()
        sweep = points.with_points(self._sweep(arrays), self._by_choice, self._given.get("zip"), self._typed_plainly)
        ranges = {key: intervals.accepted(key, self._chosen.choices_accepting(key)) for key in sweep.intervals}
        sweep = intervals.sampled(sweep, self._given, ranges)
        check_size(sweep)
        sweep = self._with_exclusions(sweep)
        if sweep.values("iterations") != [Options.iterations] and None not in sweep.values("budget"):
            log.warning(f"{self._given.get('iterations')} has no effect: {self._given.get('budget')} takes its place.")
        recomputable = [*self._chosen.by_group["algorithm"], *self._metrics]
        self._fixed["recompute"] = recomputed(self._given.get("recompute"), recomputable)
        cluster = self._cluster()
        return Assembled(
            sweep=sweep,
            attachments=self._attachments(sweep, arrays),
            options=keys.built(StudyOptions, self._fixed),
            cluster=cluster,
            unswept=self._fixed,
            ranges=ranges,
            data_folders=tuple(each.folder.absolute() for each in self._given if each.key.endswith(".file")),
        )

    def _set_our_keys(self) -> None:
        for key, declaration in keys.KEYS.items():
            if key not in _STRUCTURE and not self._chosen.choices_accepting(key):
                self._set_key(self._given.get(key, declaration.default))

    def _set_parameters(self) -> None:
        """Whatever is neither a group nor one of our keys is taken for a parameter."""
        others = replace_defaults(self._tree, self._given, self._chosen.by_group)
        for assignment in sorted(others, key=lambda each: keys.is_element(each.key)):  # a list, then its elements
            is_key = assignment.key in keys.KEYS or assignment.key in self._chosen.by_group
            if self._chosen.choices_accepting(assignment.key) or not is_key:
                with assignment.located():
                    self._set_parameter(assignment)

    def _cluster(self) -> Choice:
        (cluster,) = self._chosen.by_group["cluster"].values()
        cores = cluster.parameters.get("cores", 1)
        if "cluster.workers" in self._given and cores != 1:
            raise InputError(
                f"{self._given.get('cluster.workers')} cannot go with cluster.cores={cores}: give cluster.jobs, each "
                f"of which has {cores} workers."
            )
        return cluster.choice

    def _attachments(self, sweep: Sweep, arrays: dict[str, Array]) -> Attachments:
        users = [each for _, each in self._with_code()]
        return Attachments(
            code={each.target: each.sources for each in users if each.sources},
            arrays=arrays,
            fingerprint=",".join(sweep.fingerprints.values()),
            pickles={each.target: each.pickle for each in users if each.pickle},
        )

    def _with_code(self) -> list[tuple[str, LoadedChoice]]:
        """The user's choices and metrics."""
        metrics = [(keys.METRIC, each) for each in self._metrics.values()]
        return [(group, each) for group, each in (*self._chosen.of_the_experiment(), *metrics) if each.fingerprint]

    def _gather(self, key: str) -> None:
        """Bring what is given of a choice's parameter under its own key, capitals and all."""
        for assignment in self._given:
            if key != key.lower() and is_within(assignment.key, keys.canonical(key)):
                self._given.put(
                    dataclasses.replace(assignment, key=key + assignment.key[len(key) :]), in_place_of=assignment.key
                )
        self._zipped = tuple(key if each == keys.canonical(key) else each for each in self._zipped)
        merge_mappings(self._given, key, self._chosen.choices_accepting(key), self._tree.names(keys.group_of(key)))

    def _typed_plainly(
        self, assignment: Assignment, choices_accepting: per_choice.Accepting | None = None
    ) -> list[Value]:
        """Return the values of an assignment to any key of this study. None may be an interval."""
        key = assignment.key
        if assignment.swept and not keys.can_be_swept(key):
            raise InputError(f"{assignment} cannot be swept: give one value, without commas.")
        assignment = without_glob(assignment, self._tree, self._folders)
        if key in self._tree.default_choices:
            return self._tree.chosen(assignment)
        if choices_accepting := choices_accepting or self._chosen.choices_accepting(key):
            first = next(iter(choices_accepting.values()))
            return typed_values(assignment, first.hint(self._chosen.parameter(key)))
        declaration = keys.KEYS[key]
        values = typed_values(assignment, declaration.kind)
        if declaration.key.choices:
            values = [value if value is None or value in self._metrics else value.lower() for value in values]
        for value in values:
            declaration.check(value)
            if declaration.key.extensible and value is not None:
                check_choice(key, value, [*declaration.key.choices, *self._metrics])
        return values

    def _typed(self, assignment: Assignment, choices_accepting: per_choice.Accepting | None = None) -> list[Value]:
        """Return the values of an assignment, for the choices that are given or else for all that accept its key."""
        if assignment.key in keys.GROUPS or not keys.can_be_swept(assignment.key):
            return self._typed_plainly(assignment)
        accepting = choices_accepting or self._chosen.choices_accepting(assignment.key)
        return intervals.typed_with_intervals(assignment, accepting, lambda each: self._typed_plainly(each, accepting))

    def _add_axis(self, key: str, values: list[Value]) -> None:
        if key in self._zipped:  # their order pairs them, and a value may come at several points
            self._axes[key] = values
        else:
            check_distinct(key, values)
            self._axes[key] = ordered(without_roundings(values))

    def _set_key(self, assignment: Assignment) -> list[Value]:
        with assignment.located():
            values = self._typed(assignment)
            if assignment.swept:
                self._add_axis(assignment.key, values)
            else:
                self._fixed[assignment.key] = values[0]
        return values

    def _choose(self, assignment: Assignment) -> None:
        group = assignment.key
        names = distinct(self._set_key(assignment))
        assigned = self._given.parameters(group)
        self._chosen.by_group[group] = {
            name: load_choice(self._tree, group, name, self._folders, assigned) for name in names
        }

    def _set_parameter(self, assignment: Assignment) -> None:
        key = assignment.key
        parameter = self._chosen.parameter(key)
        choices_accepting = self._chosen.choices_accepting(key)
        are_none = choices_accepting and all(each.choice.get(parameter) is None for each in choices_accepting.values())
        if assignment.value is None and (key == keys.RELAXATION or are_none):
            return  # each keeps its own
        if keys.is_element(key):
            self._check_element(assignment)
        if not choices_accepting:
            refuse_unless_replaced(assignment, self._given, self._chosen, self._tree, self._folders)
            return
        if key in keys.KEYS and len(choices_accepting) < len(self._chosen.by_group[keys.group_of(key)]):
            log.warning(
                f"{key} is a parameter of your own {', '.join(choices_accepting)}, so the other choices do not get it."
            )
        if self._has_own_lists(assignment):
            self._set_own_lists(assignment)
            value = None
        else:
            values = self._typed(assignment)
            if keys.is_algorithm_parameter(key):
                self._own_values[key] = per_choice.shared_values(key, distinct(values), choices_accepting)
            value = values[0]
            if assignment.swept:
                self._add_axis(key, values)
                value = None
        if value is not None or not keys.is_element(key):  # a list keeps its own element beside a swept one
            for each in choices_accepting.values():
                each.assign(parameter, value)

    def _check_element(self, assignment: Assignment) -> None:
        whole, _ = element_of(assignment.key)
        if whole in self._axes:
            raise InputError(f"{assignment} is an element of {whole}, which is swept: keep one of the two.")
        for name, each in self._chosen.choices_accepting(whole).items():
            if not each.choice.has(keys.parameter_of(assignment.key)):
                raise InputError(
                    f"{assignment} has no use: with {keys.group_of(whole)}={name}, {whole} is "
                    f"{format_value(each.choice.get(keys.parameter_of(whole)))}. Elements count from 0; for a longer "
                    f"list, give {whole} too."
                )

    def _has_own_lists(self, assignment: Assignment) -> bool:
        """Return whether it maps choices to values. For a parameter that is no number, a mapping may be the value."""
        key = assignment.key
        if not (keys.can_be_swept(key) and isinstance(assignment.value, dict)):
            return False
        accepting = self._chosen.choices_accepting(key).values()
        is_numeric = any(each.is_numeric(keys.parameter_of(key)) for each in accepting)
        return assignment.swept or (is_numeric and keys.is_algorithm_parameter(key))

    def _lists_by_choice(self, assignment: Assignment) -> dict[str, Value]:
        key = assignment.key
        group = keys.group_of(key)
        lists = {self._tree.spelling(group, name): values for name, values in assignment.value.items()}
        for name in (each for each in lists if each not in self._chosen.choices_accepting(key)):
            why = f"is not among the study's {'algorithms' if group == 'algorithm' else f'choices of {group}'}"
            if name in self._chosen.by_group[group]:
                why = f"takes no {keys.parameter_of(key)}"
            if not self._given.is_later(group, f"{key}.{name.lower()}" if assignment.swept else key):
                raise InputError(
                    f"sweep.{key} has a list for {name}, which {why}. Remove the list, or change sweep.{group}."
                )
            leave_out(dataclasses.replace(assignment, key=f"{key}.{name}", value=lists[name], text=""), f"{name} {why}")
        return lists

    def _set_own_lists(self, assignment: Assignment) -> None:
        """Give each choice its own values. Algorithms share an axis of all their lists; the rest lie along `point`."""
        key = assignment.key
        group = keys.group_of(key)
        if key in self._zipped:
            raise InputError(f"{key} is zipped, so it cannot have a list for each {group}: give one value a point.")
        lists = self._lists_by_choice(assignment)
        own = per_choice.listed_values(key, lists, self._chosen.choices_accepting(key), self._typed)
        known = KnownValues(without_roundings([value for values in own.values() for value in values]))
        own = {name: list(map(known.version_of, values)) for name, values in own.items()}
        every = distinct([value for values in own.values() for value in values])
        self._add_axis(key, every)
        has_intervals = bool(intervals.spans_among(every))
        if group == "algorithm":
            self._own_values[key] = {} if has_intervals else own
        if (has_intervals or group != "algorithm") and any(values != every for values in own.values()):
            for name in (each for each in own if not own[each]):
                raise InputError(f"{key} has 0 values for {name}: give it one, or leave {name} out of {group}.")
            self._by_choice[key] = own

    def _check_parameters(self) -> None:
        """Those that the user left to the choice's function or file."""
        for group, each in self._chosen.of_the_experiment():
            for parameter, value in each.parameters.items():
                key = keys.parameter_key(group, parameter)
                if value == MISSING:
                    hint = f" If it is no parameter, mend the signature. {SIGNATURES}" if group == "algorithm" else ""
                    raise InputError(f"{group}={each.name} needs a value for {key}: set it.{hint}")
                if key in self._own_values:
                    continue
                if value is None and key == keys.RELAXATION:
                    raise InputError(f"algorithm={each.name} has no {key} of its own: set one, as in {key}=0.5.")
                if value is not None:
                    per_choice.check_accepted(key, value, {each.name: each})

    def _read_files(self) -> dict[str, Array]:
        arrays = {}
        for group in keys.CONDITION_GROUPS:
            key = f"{group}.file"
            assignment = self._given.get(key)
            own = [each.parameters["file"] for each in self._chosen.choices_accepting(key).values()]
            for name in self._axes.get(key, own):
                with assignment.located():
                    arrays[name] = read_map(key, name, [assignment.folder, *self._folders])
        return arrays

    def _sweep(self, arrays: dict[str, Array]) -> Sweep:
        fingerprints = {f"{group}={each.name}": each.fingerprint for group, each in self._with_code()}
        for name, array in arrays.items():
            fingerprints[name] = fingerprint_of(array.tobytes())
        with self._given.get("zip").located():
            lengths = {key: len(values) for key, values in self._axes.items()}
            zipping.check_lengths(self._zipped, lengths, [*self._chosen.known_keys(self._tree), *lengths])
        axes = {key: self._axes[key] for key in sorted(self._axes, key=keys.rank)}
        return Sweep(
            axes,
            tuple(key for key in axes if key in self._zipped),
            fixed={key: value for key, value in self._fixed.items() if key in (*keys.GROUPS, *keys.EXPERIMENT)},
            choices={
                group: {name: each.choice for name, each in self._chosen.by_group[group].items()}
                for group in keys.GROUPS
            },
            trials=self._fixed["trials"],
            first_trial=self._fixed["first_trial"],
            fingerprints=fingerprints,
            metrics={
                name: Metric(name, each.target, each.parameters, each.better) for name, each in self._metrics.items()
            },
            sample=self._fixed["sample"] or 0,
        ).with_own_values(self._own_values)

    def _with_exclusions(self, sweep: Sweep) -> Sweep:
        exclude = self._given.get("exclude")
        if not exclude.value:
            return sweep
        with exclude.located():
            return dataclasses.replace(sweep, excluded=read_exclusions(exclude.value, sweep, self._typed_plainly))
