"""The assembly of a `Sweep` from a resolved config.

Each key's assignment is converted to the key's type, and becomes a fixed value, an axis, or a parameter of the choices
that accept it. A choice is one option of a config group, as `drap` is of `algorithm`. Zipped keys and intervals share
one dimension of the dataset, which is called `point`. An element is one entry of a parameter that is a list, as
`diversity.defocus.0` is of `diversity.defocus`.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from drapsweep.pipeline.config.compose.globs import expand_glob
from drapsweep.pipeline.config.compose.merged_config import (
    MergedConfig,
    is_from_builtin_preset,
    is_within,
    warn_ignored,
)
from drapsweep.pipeline.config.compose.tree import ConfigTree
from drapsweep.pipeline.config.expand import intervals, one_at_a_time, per_choice, points
from drapsweep.pipeline.config.expand.data_files import FoundFiles, find_data_files
from drapsweep.pipeline.config.expand.exclusions import read_exclusions
from drapsweep.pipeline.config.expand.mapping_parameters import merge_mappings
from drapsweep.pipeline.config.expand.per_choice import apply_per_choice_values
from drapsweep.pipeline.config.expand.selected_choices import SelectedChoices, refuse_unless_replaced
from drapsweep.pipeline.config.expand.units import record_units
from drapsweep.pipeline.config.parse.assignments import MISSING, Assignment, check_distinct, coerce_values
from drapsweep.pipeline.config.parse.config_log import log
from drapsweep.pipeline.config.parse.formatting import format_as_typed
from drapsweep.pipeline.config.resolve import zipping
from drapsweep.pipeline.config.resolve.choices import SIGNATURES, load_choice
from drapsweep.pipeline.config.resolve.loaded_choice import LoadedChoice
from drapsweep.pipeline.config.resolve.metrics import load_metrics, names_to_recompute
from drapsweep.pipeline.readers import read_map
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.effects import TERMS
from drapsweep.pipeline.study.limits import check_size
from drapsweep.pipeline.study.rounding import KnownValues, drop_near_duplicates
from drapsweep.pipeline.study.settings import StudyOptions, UserMetric
from drapsweep.pipeline.study.sweep import Sweep, shared_default_terms
from drapsweep.pipeline.study.units import unit_in
from drapsweep.pipeline.study.values import Value, distinct, sort_if_numeric, split_element
from drapsweep.pipeline.worker.components import Attachments
from drapsweep.pipeline.worker.data_files import compute_fingerprint
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError, check_choice

_STRUCTURAL_KEYS = ("zip", "one_at_a_time", "exclude", "metrics", "recompute")  # these have their own syntax


@dataclass(frozen=True)
class AssembledStudy:
    """A sweep that has not been validated yet, with the rest of what its config describes."""

    sweep: Sweep
    attachments: Attachments
    options: StudyOptions
    cluster: Choice
    unswept: dict[str, Value]  # the value of each key that is not swept, apart from the choices' parameters
    ranges: intervals.Ranges  # for each key that is an interval, the values that each algorithm accepts
    data_folders: tuple[Path, ...]  # the folders of the study files that name data files


def assemble(tree: ConfigTree, config: MergedConfig, folders: Sequence[Path]) -> AssembledStudy:
    """Return the sweep that a config describes, with its options.

    The user's code and data files are looked for in `folders`.
    """
    return _StudyAssembler(tree, config, folders).build()


class _StudyAssembler:
    """A builder that collects the fixed values, the axes and the choices of one sweep."""

    def __init__(self, tree: ConfigTree, config: MergedConfig, folders: Sequence[Path]) -> None:
        self._tree = tree
        self._config = config
        self._folders = folders
        self._fixed: dict[str, Value] = {}
        self._axes: dict[str, list[Value]] = {}
        # The algorithms share a parameter's axis, but each runs only at its own values and is skipped at the others.
        # An example is {"relaxation": {"drap": [0.3, 0.5], "raar": [0.9]}}.
        self._own_values: dict[str, per_choice.ValuesByChoice] = {}
        self._chosen = SelectedChoices()
        # Skipping is not possible for intervals, or in a group other than `algorithm`. The values of such a parameter
        # are listed here by choice, and `points.with_points` zips each choice with its values.
        self._by_choice: dict[str, per_choice.ValuesByChoice] = {}
        self._terms = one_at_a_time.read_terms(config)
        self._zipped = tuple(key for term in self._terms for key in term) or zipping.zipped_keys(config.get("zip"))
        self._metrics = load_metrics(tree, config.get("metrics"), folders)

    def build(self) -> AssembledStudy:
        for group, default in self._tree.default_choices.items():
            self._load_group(self._config.get(group, default))
        for group in keys.KEYED_GROUPS:
            self._load_keyed_group(group)
        for group, choice in self._chosen.experiment_choices():
            for parameter in choice.parameters:
                self._gather_parameter(keys.parameter_key(group, parameter))
        self._set_builtin_keys()
        self._set_parameters()
        self._check_parameters()
        arrays = self._read_files()
        sweep = points.with_points(
            self._build_sweep(arrays), self._by_choice, self._config.get("zip"), self._convert_without_intervals
        )
        ranges = {key: intervals.accepted_ranges(key, self._chosen.choices_accepting(key)) for key in sweep.intervals}
        sweep = intervals.sample_intervals(sweep, self._config, ranges)
        check_size(sweep)
        if TERMS not in self._config:
            sweep = dataclasses.replace(sweep, fixed=sweep.fixed | {TERMS: shared_default_terms([sweep])})
        sweep = self._with_exclusions(sweep)
        self._warn_of_unused_lengths(sweep)
        self._warn_of_unused_constraint(sweep)
        self._fixed["recompute"] = names_to_recompute(self._config.get("recompute"), sweep)
        self._fixed["one_at_a_time"] = self._zipped if self._terms else None
        cluster = self._cluster()
        files = find_data_files(sweep, self._user_choices(), self._tree, self._config, self._folders)
        if files.fingerprints:  # a new sweep would have to build its table of cells again
            sweep = dataclasses.replace(sweep, fingerprints=sweep.fingerprints | files.fingerprints)
        map_folders = [each.folder.absolute() for each in self._config if each.key.endswith(".file")]
        return AssembledStudy(
            sweep=sweep,
            attachments=self._attachments(sweep, arrays, files),
            options=keys.build_options(StudyOptions, self._fixed),
            cluster=cluster,
            unswept=self._fixed,
            ranges=ranges,
            data_folders=(*map_folders, *files.folders),
        )

    def _warn_of_unused_lengths(self, sweep: Sweep) -> None:
        """Warn if the user has set a number of steps that no run uses."""
        for key in ("iterations", "switch", "polish"):
            assignment = self._config.get(key)
            if sweep.values(key) == [keys.KEYS[key].default] or key in sweep.intervals:
                continue
            if key == "iterations" and None not in sweep.values("budget"):
                log.warning(f"{assignment} has no effect: {self._config.get('budget')} takes its place.")
            elif any(sweep.values(key)) and not is_from_builtin_preset(assignment) and not sweep.depends_on(key):
                parameter = f"algorithm.{key}"
                hint = f" Did you mean {parameter}?" if parameter in sweep.parameters else ""
                log.warning(f"{assignment} has no effect on algorithm={','.join(sweep.choices['algorithm'])}.{hint}")

    def _warn_of_unused_constraint(self, sweep: Sweep) -> None:
        """Warn if the user has set a constraint, and an algorithm has no stage that projects on it."""
        algorithms = sweep.choices["algorithm"].items()
        fits = [name for name, each in algorithms if all(part.ends_with_fit for part in each.parts)]
        if fits and sweep.values("constraint") != [keys.KEYS["constraint"].default]:
            log.warning(f"{self._config.get('constraint')} has no effect on the steps of algorithm={','.join(fits)}.")

    def _set_builtin_keys(self) -> None:
        """Set each built-in key to its given value or its default, unless a choice has a parameter of that name."""
        for key, declaration in keys.KEYS.items():
            if key not in _STRUCTURAL_KEYS and not self._chosen.choices_accepting(key):
                self._set_key(self._config.get(key, declaration.default))

    def _set_parameters(self) -> None:
        """Set the choices' parameters. Any key that is neither a group nor a built-in key is taken for a parameter."""
        others = apply_per_choice_values(self._tree, self._config, self._chosen.by_group)
        # A whole list is set before its elements.
        for assignment in sorted(others, key=lambda each: keys.is_element(each.key)):
            is_key = assignment.key in keys.KEYS or assignment.key in self._tree.default_choices
            if self._chosen.choices_accepting(assignment.key) or not is_key:
                with assignment.locate_errors():
                    self._set_parameter(assignment)

    def _cluster(self) -> Choice:
        """Return the cluster's choice. Refuse `cluster.workers` if a job has more than one worker."""
        (cluster,) = self._chosen.by_group["cluster"].values()
        cores = cluster.parameters.get("cores", 1)
        if "cluster.workers" in self._config and cores != 1:
            raise InputError(
                f"{self._config.get('cluster.workers')} cannot go with cluster.cores={cores}: give cluster.jobs, each "
                f"of which has {cores} workers."
            )
        return cluster.choice

    def _attachments(self, sweep: Sweep, arrays: dict[str, Array], files: FoundFiles) -> Attachments:
        user_choices = [each for _, each in self._user_choices()]
        return Attachments(
            code={each.target: each.sources for each in user_choices if each.sources},
            arrays=arrays,
            fingerprint=",".join(sweep.fingerprints.values()),
            pickles={each.target: each.pickle for each in user_choices if each.pickle},
            files=files.attached,
        )

    def _user_choices(self) -> list[tuple[str, LoadedChoice]]:
        """Return the choices and metrics that have code of the user's, each with its group."""
        metrics = [(keys.METRIC, each) for each in self._metrics.values()]
        chosen = [(group, each) for group, whole in self._chosen.experiment_choices() for each in (whole, *whole.parts)]
        return [(group, each) for group, each in (*chosen, *metrics) if each.fingerprint]

    def _gather_parameter(self, key: str) -> None:
        """Collect the assignments to a choice's parameter under `key`, and merge those that are parts of a mapping.

        Parsing put most keys in lower case, so this also restores any capitals in the parameter's name.
        """
        for assignment in self._config:
            if key != key.lower() and is_within(assignment.key, keys.canonical_key(key)):
                self._config.put(
                    dataclasses.replace(assignment, key=key + assignment.key[len(key) :]), in_place_of=assignment.key
                )
        self._zipped, *self._terms = (
            tuple(key if each == keys.canonical_key(key) else each for each in names)
            for names in (self._zipped, *self._terms)
        )
        merge_mappings(self._config, key, self._chosen.choices_accepting(key), self._tree.names(keys.group_name(key)))

    def _convert_without_intervals(
        self, assignment: Assignment, choices_accepting: per_choice.AcceptingChoices | None = None
    ) -> list[Value]:
        """Return an assignment's values in its key's type, for any key of this study. Intervals are refused."""
        key = assignment.key
        if assignment.swept and not keys.can_be_swept(key):
            raise InputError(f"{assignment} cannot be swept: give one value, without commas.")
        assignment = expand_glob(assignment, self._tree, self._folders)
        if key in self._tree.default_choices or key in keys.GROUP_OF_KEY:
            return self._tree.chosen_names(assignment)
        if choices_accepting := choices_accepting or self._chosen.choices_accepting(key):
            first = next(iter(choices_accepting.values()))
            return coerce_values(assignment, first.hint(self._chosen.parameter(key)))
        declaration = keys.KEYS[key]
        values = coerce_values(assignment, declaration.kind)
        # These are the key's allowed words, in any case. An `extensible` key also takes the name of a user's metric.
        if declaration.key.choices:
            values = [value if value is None or value in self._metrics else value.lower() for value in values]
        for value in values:
            if unit_in(value):  # Its limits apply once it has been converted, at the wavelength of each condition.
                continue
            declaration.check(value)
            if declaration.key.extensible and value is not None:
                check_choice(key, value, [*declaration.key.choices, *self._metrics])
        return values

    def _convert(
        self, assignment: Assignment, choices_accepting: per_choice.AcceptingChoices | None = None
    ) -> list[Value]:
        """Return an assignment's values in its key's type, with a `Span` for each interval.

        A parameter gets its type from `choices_accepting`, which are by default all the choices that have it.
        """
        if assignment.key in keys.GROUPS or not keys.can_be_swept(assignment.key):
            return self._convert_without_intervals(assignment)
        accepting = choices_accepting or self._chosen.choices_accepting(assignment.key)
        return intervals.convert_with_intervals(
            assignment, accepting, lambda each: self._convert_without_intervals(each, accepting)
        )

    def _add_axis(self, key: str, values: list[Value]) -> None:
        if key in self._zipped:  # the order of zipped values pairs them, and a value may occur at several points
            self._axes[key] = values
        else:
            check_distinct(key, values)
            self._axes[key] = sort_if_numeric(drop_near_duplicates(values))

    def _set_key(self, assignment: Assignment) -> list[Value]:
        """Record an assignment as an axis or as a fixed value, and return its typed values."""
        with assignment.locate_errors():
            values = self._convert(assignment)
            if assignment.swept:
                self._add_axis(assignment.key, values)
            else:
                self._fixed[assignment.key] = values[0]
        return values

    def _load_group(self, assignment: Assignment) -> None:
        """Record an assignment to a group, and load the choices that it names."""
        group = assignment.key
        names = distinct(self._set_key(assignment))
        assigned = self._config.parameters(group)
        self._chosen.by_group[group] = {
            name: load_choice(self._tree, group, name, self._folders, assigned) for name in names
        }

    def _load_keyed_group(self, group: str) -> None:
        """Load the choices that a key such as `constraint` names, in the study or in a stage."""
        key = keys.KEYED_GROUPS[group]
        algorithms = self._chosen.by_group["algorithm"].values()
        values = [stage.options.get(key) for each in algorithms for stage in each.stages]
        if key in self._config:
            with self._config.get(key).locate_errors():
                values += self._convert(self._config.get(key))
        assigned = self._config.parameters(group)
        self._chosen.by_group[group] = {
            name: load_choice(self._tree, group, name, self._folders, assigned)
            for name in self._tree.keyed_names(group, values)
        }

    def _set_parameter(self, assignment: Assignment) -> None:
        """Give a parameter's value to the choices that accept it, or add an axis if it is swept."""
        key = assignment.key
        parameter = self._chosen.parameter(key)
        choices_accepting = self._chosen.choices_accepting(key)
        are_none = choices_accepting and all(each.choice.get(parameter) is None for each in choices_accepting.values())
        if assignment.value is None and (key == keys.RELAXATION or are_none):
            return  # null leaves each choice at its own value
        if keys.is_element(key):
            self._check_element(assignment)
        if not choices_accepting:
            refuse_unless_replaced(assignment, self._config, self._chosen, self._tree, self._folders)
            return
        if key in keys.KEYS and len(choices_accepting) < len(self._chosen.by_group[keys.group_name(key)]):
            log.warning(
                f"{key} is a parameter of your own {', '.join(choices_accepting)}, so the other choices do not get it."
            )
        if self._has_lists_by_choice(assignment):
            self._set_lists_by_choice(assignment)
            value = None
        else:
            values = self._convert(assignment)
            if keys.is_algorithm_parameter(key):
                self._own_values[key] = per_choice.accepted_values(key, distinct(values), choices_accepting)
            value = values[0]
            if assignment.swept:
                self._add_axis(key, values)
                value = None
        # The axis holds the values of a swept parameter, so each choice stores None for it. If only an element is
        # swept, the choice keeps its whole list, and the axis overrides that element.
        if value is not None or not keys.is_element(key):
            for each in choices_accepting.values():
                each.assign(parameter, value)

    def _check_element(self, assignment: Assignment) -> None:
        """Raise InputError if the assignment is to an element of a list that is swept, or that has no such element."""
        whole, _ = split_element(assignment.key)
        if whole in self._axes:
            raise InputError(f"{assignment} is an element of {whole}, which is swept: keep one of the two.")
        for name, each in self._chosen.choices_accepting(whole).items():
            if not each.choice.has(keys.parameter_name(assignment.key)):
                raise InputError(
                    f"{assignment} has no use: with {keys.group_name(whole)}={name}, {whole} is "
                    f"{format_as_typed(each.choice.get(keys.parameter_name(whole)))}. Elements count from 0; "
                    f"for a longer list, give {whole} too."
                )

    def _has_lists_by_choice(self, assignment: Assignment) -> bool:
        """Return whether the assignment maps choices' names to their values.

        For a parameter that is not numeric, a mapping may instead be the value itself.
        """
        key = assignment.key
        if not (keys.can_be_swept(key) and isinstance(assignment.value, dict)):
            return False
        accepting = self._chosen.choices_accepting(key).values()
        is_numeric = any(each.is_numeric(keys.parameter_name(key)) for each in accepting)
        return assignment.swept or (is_numeric and keys.is_algorithm_parameter(key))

    def _lists_by_choice(self, assignment: Assignment) -> dict[str, Value]:
        """Return the assignment's values by the name of each choice.

        A list for a choice that the study lacks, or that does not have the parameter, is an error. It gets only a
        warning if the group was overridden afterwards, as when `algorithm=ap` on the command line overrides a study
        file that has lists for other algorithms.
        """
        key = assignment.key
        group = keys.group_name(key)
        lists = {self._tree.canonical_name(group, name): values for name, values in assignment.value.items()}
        accepting = self._chosen.choices_accepting(key)
        # A list for an algorithm also applies where it is a stage, unless the whole algorithm has a list of its own.
        without_list = {name: each for name, each in accepting.items() if name not in lists}
        for name in list(lists):
            if wholes := per_choice.algorithms_with_stage(assignment, key, name, without_list, self._config):
                values = lists[name] if name in self._chosen.by_group[group] else lists.pop(name)
                lists |= {each.name: values for each in wholes}
        for name in (each for each in lists if each not in accepting):
            why = f"is not among the study's {'algorithms' if group == 'algorithm' else f'choices of {group}'}"
            if name in self._chosen.by_group[group]:
                why = f"takes no {keys.parameter_name(key)}"
            if not self._config.is_later(group, f"{key}.{name.lower()}" if assignment.swept else key):
                raise InputError(f"{key} has a list for {name}, which {why}. Remove the list, or change {group}=.")
            warn_ignored(
                dataclasses.replace(assignment, key=f"{key}.{name}", value=lists[name], text=""), f"{name} {why}"
            )
        return lists

    def _set_lists_by_choice(self, assignment: Assignment) -> None:
        """Give each choice its own values of a parameter, as in `relaxation.drap=0.3,0.5 relaxation.raar=0.8,0.9`.

        The algorithms share one axis with the values of all their lists, and each is skipped at the others' values. For
        intervals, and in any other group, differing lists are instead paired with their choices along `point`.
        """
        key = assignment.key
        group = keys.group_name(key)
        if key in self._zipped:
            raise InputError(
                f"{key} is zipped, so it cannot have a list for each {group}: give one value for each point."
            )
        lists = self._lists_by_choice(assignment)
        own = per_choice.listed_values(key, lists, self._chosen.choices_accepting(key), self._convert)
        # Numbers that differ only by rounding become one value of the axis.
        known = KnownValues(drop_near_duplicates([value for values in own.values() for value in values]))
        own = {name: list(map(known.match, values)) for name, values in own.items()}
        every = distinct([value for values in own.values() for value in values])
        self._add_axis(key, every)
        has_intervals = bool(intervals.spans_among(every))
        if group == "algorithm":
            # Even an empty entry tells `_check_parameters` that the key has been given values.
            self._own_values[key] = {} if has_intervals else own
        if (has_intervals or group != "algorithm") and any(values != every for values in own.values()):
            for name in (each for each in own if not own[each]):
                raise InputError(f"{key} has 0 values for {name}: give it one, or leave {name} out of {group}.")
            self._by_choice[key] = own

    def _check_parameters(self) -> None:
        """Raise InputError if a parameter that was left to a choice's function or file is missing or out of range."""
        for group, each in self._chosen.experiment_choices():
            for parameter, value in each.parameters.items():
                key = keys.parameter_key(group, parameter)
                if value == MISSING:
                    hint = ""
                    if group in SIGNATURES and not each.choice.is_built_in:
                        hint = " If it is not meant to be a parameter, correct the function's signature. "
                        hint += SIGNATURES[group]
                    raise InputError(f"{group}={each.name} needs a value for {key}: set it.{hint}")
                if key in self._own_values:
                    continue
                if value is None and key == keys.RELAXATION and not each.stages:
                    raise InputError(f"algorithm={each.name} has no {key} of its own: set one, as in {key}=0.5.")
                if value is not None:
                    per_choice.check_accepted(key, value, {each.name: each})

    def _read_files(self) -> dict[str, Array]:
        """Read the arrays that keys such as `pupil.file` name, and return them by file name."""
        arrays = {}
        for group in keys.CONDITION_GROUPS:
            key = f"{group}.file"
            assignment = self._config.get(key)
            own = [each.parameters["file"] for each in self._chosen.choices_accepting(key).values()]
            for name in self._axes.get(key, own):
                with assignment.locate_errors():
                    arrays[name] = read_map(key, name, [assignment.folder, *self._folders])
        return arrays

    def _build_sweep(self, arrays: dict[str, Array]) -> Sweep:
        """Build the sweep from what has been collected.

        Its axes may still hold intervals, and it has no exclusions yet.
        """
        fingerprints = {f"{group}={each.name}": each.fingerprint for group, each in self._user_choices()}
        for name, array in arrays.items():
            fingerprints[name] = compute_fingerprint(array.tobytes())
        known = [*self._chosen.known_keys(self._tree), *self._axes]
        if self._terms:
            self._axes |= one_at_a_time.expand_terms(self._config, self._terms, self._axes, known)
        with self._config.get("zip").locate_errors():
            zipping.check_lengths(self._zipped, {key: len(values) for key, values in self._axes.items()}, known)
        axes = {key: self._axes[key] for key in sorted(self._axes, key=keys.sort_key)}
        sweep = Sweep(
            axes,
            tuple(key for key in axes if key in self._zipped),
            fixed={key: value for key, value in self._fixed.items() if key in (*keys.GROUPS, *keys.EXPERIMENT_KEYS)},
            choices={
                group: {name: each.choice for name, each in self._chosen.by_group[group].items()}
                for group in keys.ALL_GROUPS
            },
            trials=self._fixed["trials"],
            first_trial=self._fixed["first_trial"],
            fingerprints=fingerprints,
            metrics={
                name: UserMetric(name, each.target, each.parameters, each.better)
                for name, each in self._metrics.items()
            },
            sample=self._fixed["sample"] or 0,
        )
        return record_units(sweep).with_own_values(self._own_values)

    def _with_exclusions(self, sweep: Sweep) -> Sweep:
        exclude = self._config.get("exclude")
        if not exclude.value:
            return sweep
        with exclude.locate_errors():
            return dataclasses.replace(
                sweep, excluded=read_exclusions(exclude.value, sweep, self._convert_without_intervals)
            )
