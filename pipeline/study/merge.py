"""A stored sweep and a requested one, joined into the smallest sweep that holds both."""

import dataclasses
from collections.abc import Callable, Collection
from pathlib import Path

from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.cells import NOWHERE, Cells
from drapsweep.pipeline.study.limits import check_dataset_names, check_size
from drapsweep.pipeline.study.reshape import joined_exclusions, joined_points, with_intervals
from drapsweep.pipeline.study.settings import Choice, Metric
from drapsweep.pipeline.study.sweep import Sweep, ordered, parameters_in, with_swept_parameters
from drapsweep.pipeline.study.values import Value, abridged, distinct, element_of, format_value, hashable
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Array, Mask
from drapsweep.solver.errors import InputError

_NO_SUCH_PARAMETER = "(none)"
_OURS = "ours"


class ConflictError(InputError):
    """A command has another value of a key than the stored runs have. `key` is empty if no word can change that."""

    def __init__(self, cause: str, key: str = "") -> None:
        super().__init__(f"{cause} Choose another output=.")
        self.cause = cause
        self.key = key

    def __reduce__(self) -> tuple[type["ConflictError"], tuple[str, str]]:
        return ConflictError, (self.cause, self.key)


def _typed(values: list[Value]) -> str:
    return ",".join(map(format_value, values))


def _with_ours(sweep: Sweep) -> dict[str, str]:
    """Its fingerprints, and a mark for each of our choices: a user's may have the same name, and the same keys."""
    ours = [f"{group}={name}" for group, named in sweep.choices.items() for name in named if named[name].is_ours]
    return dict.fromkeys(ours, _OURS) | sweep.fingerprints


def merge(
    stored: Cells, requested: Sweep, output: Path, status: Callable[[], Array], replaced: Collection[str] = ()
) -> Sweep:
    """It raises InputError if the two cannot share a store.

    `status` reads that of the stored cells × trials. The `replaced` algorithms and metrics are as the request has them,
    whatever they were.
    """
    if requested.with_trials_of([stored.sweep]) == stored.sweep:
        merged = stored.sweep.with_trials_of([stored.sweep, requested])
        check_size(merged)
        return merged
    return _Merger(stored, requested, output, status(), replaced).merged()


class _Merger:
    def __init__(self, stored: Cells, requested: Sweep, output: Path, status: Array, replaced: Collection[str]) -> None:
        self._cells = stored
        self._stored = stored.sweep
        self._requested = requested
        self._output = output
        self._replaced = replaced
        kept = ~stored.having("algorithm", list(replaced))
        self._done: Mask = (status == Status.DONE).any(axis=1) & kept
        self._started: Mask = self._done | ((status == Status.FAILED).any(axis=1) & kept)

    def merged(self) -> Sweep:
        fingerprints = self._fingerprints()  # first: an edit may well have changed a default too
        self._check_ownership()
        self._check_elements()
        zipped, axes = self._axes()
        merged = Sweep(
            fixed=self._fixed(axes),
            axes=axes,
            choices={group: self._choices(group, axes) for group in keys.GROUPS},
            own_values={},
            fingerprints=fingerprints,
            trials=self._stored.trials,
            zipped=zipped,
            metrics=self._metrics(),
        ).with_trials_of([self._stored, self._requested])
        merged = with_intervals(merged.with_own_values(self._own_values(merged)), self._stored, self._requested)
        check_size(merged)
        check_dataset_names(merged)
        excluded = joined_exclusions(Cells(merged), self._cells, Cells(self._requested), self._started)
        merged = dataclasses.replace(merged, excluded=excluded)
        if (self._started & (self._cells.positions(Cells(merged)) == NOWHERE)).any():
            raise InputError(
                f"{self._output} holds runs that this command's sweep has no place for. It was left untouched: "
                "start from its study.yaml, or choose another output=."
            )
        return merged

    def _changed(self, key: str, old: list[Value], new: list[Value]) -> ConflictError:
        cause = f"{self._output} holds runs with {key}={_typed(old)}, but this command has {key}={abridged(new, ',')}."
        can_be_typed = not key.endswith("_target_") and _NO_SUCH_PARAMETER not in old + new
        return ConflictError(cause, key if can_be_typed else "")

    def _check_ownership(self) -> None:
        """A key that is a parameter of a user's choice on one side can be ours on the other only at its default."""
        for theirs, ours in ((self._stored, self._requested), (self._requested, self._stored)):
            for key in (theirs.parameters - ours.parameters) & keys.KEYS.keys():
                if key in ours.axes or ours.fixed[key] != keys.KEYS[key].default:
                    owner = f"{keys.group_of(key)}={theirs.choices_accepting(key)[0].name}"
                    raise InputError(
                        f"{key} is a parameter of your own {owner}, so in {self._output} it cannot be drapsweep's key "
                        "of that name too. Choose another output=."
                    )

    def _check_elements(self) -> None:
        axes = self._stored.axes | self._requested.axes
        for key in filter(keys.is_element, axes):
            whole, _ = element_of(key)
            if whole in axes:
                raise InputError(
                    f"{self._output} cannot hold sweeps both of {whole} and of its element {key}: "
                    "choose another output=."
                )

    def _values(self, sweep: Sweep, key: str) -> list[Value]:
        """None where the key is ours in this sweep, and a user's in the other."""
        if key not in sweep.parameters and key in self._stored.parameters | self._requested.parameters:
            return []
        if sweep is self._stored and keys.is_algorithm_parameter(key):
            kept = [each for each in sweep.choices_accepting(key) if each.name not in self._replaced]
            if not kept:
                return []
            if key not in sweep.axes:
                return ordered(distinct([each.get(keys.parameter_of(key)) for each in kept]))
        return sweep.values(key)

    def _axes(self) -> tuple[tuple[str, ...], dict[str, list[Value]]]:
        """The zipped keys, and every axis."""
        axes = {}
        for key in sorted(self._stored.axes | self._requested.axes, key=keys.rank):
            old = self._values(self._stored, key)
            new = self._values(self._requested, key)
            known = set(map(hashable, old))
            asked = set(map(hashable, new))
            if key not in self._stored.axes and not known <= asked:
                raise self._changed(key, old, new)
            if old or new:  # or it was a parameter of what is replaced, and is gone
                axes[key] = ordered(new if known < asked else distinct(old + new))
        points = joined_points(self._stored, self._requested, axes)
        points = {key: values for key, values in points.items() if key in axes}
        return tuple(points), axes | points

    def _fixed(self, axes: dict[str, list[Value]]) -> dict[str, Value]:
        fixed = {}
        for key, old in self._stored.fixed.items():
            if key in axes or key in self._requested.parameters:
                continue
            new = self._requested.fixed[key]
            if key in keys.SWITCHES:
                fixed[key] = old or new  # a variable can be added to a store, and none is dropped
            elif new == old:
                fixed[key] = old
            else:
                raise self._changed(key, [old], [new])
        return fixed

    def _check_same(self, group: str, old: Choice, new: Choice, axes: dict[str, list[Value]]) -> None:
        if old.function != new.function:
            raise self._changed(f"{group}._target_", [old.function], [new.function])
        swept_elements = parameters_in(group, dict.fromkeys(filter(keys.is_element, axes)))
        for parameter in {**old.parameters, **new.parameters}:
            key = keys.parameter_key(group, parameter)
            before = old.parameters.get(parameter, _NO_SUCH_PARAMETER)
            after = new.parameters.get(parameter, _NO_SUCH_PARAMETER)
            on_an_axis = key in axes and _NO_SUCH_PARAMETER not in (before, after)
            kept = old.with_values(swept_elements).get(parameter, _NO_SUCH_PARAMETER)
            asked = new.with_values(swept_elements).get(parameter, _NO_SUCH_PARAMETER)
            if hashable(kept) != hashable(asked) and not on_an_axis:
                raise self._changed(key, [before], [after])

    def _choices(self, group: str, axes: dict[str, list[Value]]) -> dict[str, Choice]:
        old = self._stored.choices[group]
        new = self._requested.choices[group]
        for name in old.keys() & new.keys():
            if group != "algorithm" or name not in self._replaced:
                self._check_same(group, old[name], new[name], axes)
        return {name: with_swept_parameters(group, choice, axes) for name, choice in (old | new).items()}

    def _kept_values(self, algorithm: str, key: str) -> list[Value]:
        if algorithm in self._replaced:
            return []
        return self._stored.values_for(algorithm, key)

    def _own_values(self, merged: Sweep) -> dict[str, dict[str, list[Value]]]:
        return {
            key: {
                choice.name: self._kept_values(choice.name, key) + self._requested.values_for(choice.name, key)
                for choice in merged.choices_accepting(key)
            }
            for key in filter(keys.is_algorithm_parameter, sorted(merged.parameters))
        }

    def _edited(self, what: str, name: str | None) -> InputError:
        """`name` is for recompute=, if that can mend it."""
        fix = "Either restore it, or choose another output=."
        if name:
            fix = f"Add recompute={name} to replace those results and keep all others, or choose another output=."
        return InputError(
            f"{what} has changed since {self._output} was written, and old and new results must not mix. {fix}"
        )

    def _metrics(self) -> dict[str, Metric]:
        """One can be added to a store, and none is dropped."""
        for name, metric in self._requested.metrics.items():
            is_same = self._stored.metrics.get(name, metric).identity == metric.identity
            if not is_same and name not in self._replaced and self._done.any():
                raise self._edited(f"A parameter of the metric {name}", ",".join([*self._replaced, name]))
        return dict(sorted((self._stored.metrics | self._requested.metrics).items()))

    def _fingerprints(self) -> dict[str, str]:
        """Code or a file may change only while no finished run that is kept has used it."""
        stored = _with_ours(self._stored)
        requested = _with_ours(self._requested)
        edited = []
        for name, fingerprint in requested.items():
            if stored.get(name, fingerprint) == fingerprint:
                continue
            group, _, choice = name.partition("=")
            used = self._done
            if group in keys.GROUPS:
                used = used & self._cells.having(group, [choice])
            if not used.any() or (group == keys.METRIC and choice in self._replaced):
                continue
            if group not in ("algorithm", keys.METRIC):
                of_a_map = f"The file {name}, or how its unit or padding is read,"
                raise self._edited(f"The source of {name}" if group in keys.GROUPS else of_a_map, None)
            edited.append(name)
        if edited:
            names = [*self._replaced, *(name.partition("=")[2] for name in edited)]
            what = f"The source of {listed(edited)}"
            if any(_OURS in (stored[name], requested[name]) for name in edited):
                what += " (drapsweep's own on one side, and yours on the other)"
            raise self._edited(what, ",".join(names))
        return {name: fingerprint for name, fingerprint in (stored | requested).items() if fingerprint != _OURS}
