"""The differences between sweeps that are to be joined, and the checks that refuse incompatible sweeps.

The sweeps are called parts. If the parts differ in a key that can be swept, the key becomes an axis of the joined
study. If they differ in anything else, such as the seed or a user's code, they are incompatible. A choice is the
function or class that a config group selects, such as `drap` for `algorithm`, and a fingerprint is a hash of a user's
code or file.
"""

from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from typing import NamedTuple

from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.sweep import Sweep, parameters_in
from drapsweep.pipeline.study.units import iter_numbers, with_unit
from drapsweep.pipeline.study.values import Value, format_for_message, format_item, hashable, split_element
from drapsweep.solver.errors import InputError

Parts = Mapping[str, Sweep]  # each sweep under the phrase that starts a message about it, such as "outputs/a has"

_NO_SUCH_PARAMETER = "(none)"  # stands for the value of a parameter that a choice does not have
_BUILT_IN = "ours"  # stands for the fingerprint of a built-in choice


class ConflictError(InputError):
    """An error that says why two sweeps cannot be one study. The code that catches it adds the fix to the message.

    `key` is the key in which the sweeps differ. It is empty if no command-line argument can remove the difference.
    """

    def __init__(self, cause: str, key: str = "") -> None:
        super().__init__(cause)
        self.key = key


class StatedValue(NamedTuple):
    """The value that one part gives to a key. Values with the same key and the same owner should agree."""

    part: str  # the phrase that starts a message about the part
    key: str
    value: Value
    owner: Hashable = None  # tells apart the things that share a key, such as two algorithms with the same parameter


class Difference(NamedTuple):
    """Two values of the same key and owner that disagree."""

    one: StatedValue
    other: StatedValue

    @property
    def key(self) -> str:
        return self.one.key

    def as_error(self) -> ConflictError:
        one, other = (f"{each.part} {each.key}={format_for_message(each.value)}" for each in self)
        values = (self.one.value, self.other.value)
        can_be_typed = not self.key.endswith("_target_") and _NO_SUCH_PARAMETER not in values
        return ConflictError(f"{one}, but {other}.", self.key if can_be_typed else "")


def find_differences(stated_values: Iterable[StatedValue]) -> Iterator[Difference]:
    """Yield a `Difference` for each value that differs from the first value with the same key and owner."""
    firsts: dict[Hashable, StatedValue] = {}
    for stated in stated_values:
        first = firsts.setdefault((stated.key, stated.owner), stated)
        if first.value is not stated.value and hashable(first.value) != hashable(stated.value):
            yield Difference(first, stated)


def source_fingerprints(sweep: Sweep) -> dict[str, str]:
    """Return the fingerprints of the user's code and files, and a marker for each built-in choice.

    The marker makes a built-in choice differ from a user's choice of the same name.
    """
    built_in = [
        f"{group}={name}" for group, named in sweep.choices.items() for name in named if named[name].is_built_in
    ]
    return dict.fromkeys(built_in, _BUILT_IN) | sweep.fingerprints


def _unswept_values(parts: Parts) -> Iterator[StatedValue]:
    """Yield each part's values of the keys and parameters that no part sweeps, except `keys.VARIABLE_SELECTORS`."""
    swept = {key for each in parts.values() for key in each.axes}
    parameters = {key for each in parts.values() for key in each.parameters}

    def typed(sweep: Sweep, key: str, value: Value) -> Value:
        return with_unit(value, sweep.unit(key)) if sweep.unit(key) and any(iter_numbers(value)) else value

    for part, sweep in parts.items():
        for key, value in sweep.fixed.items():
            if key not in swept and key not in parameters and key not in keys.VARIABLE_SELECTORS:
                yield StatedValue(part, key, typed(sweep, key, value))
        for group, named in sweep.choices.items():
            # Set each swept element of a list to None, so that only the rest of the list is compared.
            swept_elements = parameters_in(group, dict.fromkeys(filter(keys.is_element, swept)))
            for name, choice in named.items():
                for parameter, value in choice.with_values(swept_elements).parameters.items():
                    if (key := keys.parameter_key(group, parameter)) not in swept:
                        yield StatedValue(part, key, typed(sweep, key, value), name)


def unswept_differences(parts: Parts) -> Iterator[Difference]:
    """Yield the differences in keys that no part sweeps. A parameter is compared separately for each choice."""
    return find_differences(_unswept_values(parts))


def _choice_definitions(parts: Parts) -> Iterator[StatedValue]:
    """Yield values that differ between parts only if a choice has another function or other parameter names.

    All the parts that have a parameter are given the same value for it, so only its presence is compared.
    """
    for group in keys.ALL_GROUPS:
        choices = [(part, choice) for part, sweep in parts.items() for choice in sweep.choices[group].values()]
        parameters: dict[str, dict[str, Value]] = {}
        for _, choice in choices:
            parameters.setdefault(choice.name, {}).update(choice.parameters)
        for part, choice in choices:
            yield StatedValue(part, f"{group}._target_", choice.function, choice.name)
            for name, value in parameters[choice.name].items():
                stated = value if name in choice.parameters else _NO_SUCH_PARAMETER
                yield StatedValue(part, keys.parameter_key(group, name), stated, choice.name)


def _check_code(parts: Parts) -> None:
    """Raise ConflictError if the parts have different versions of a user's code, file or metric parameters."""
    stated_values = [
        StatedValue(part, *each) for part, sweep in parts.items() for each in source_fingerprints(sweep).items()
    ]
    stated_values += [
        StatedValue(part, f"{keys.METRIC}={name}", [metric.function, metric.parameters, metric.better], "parameters")
        for part, sweep in parts.items()
        for name, metric in sweep.metrics.items()
    ]
    for one, other in find_differences(stated_values):
        what = "parameters" if one.owner else "source"
        raise ConflictError(
            f"{one.part} one version of the {what} of {one.key}, but {other.part} another, and their results must not "
            "mix."
        )


def _check_shadowed_keys(parts: Parts) -> None:
    """Raise ConflictError if one part uses a built-in key whose name is a user's parameter in another part."""
    shadowing_sweeps = {key: each for each in parts.values() for key in each.parameters & keys.KEYS.keys()}
    for part, sweep in parts.items():
        for key in sorted(shadowing_sweeps.keys() - sweep.parameters):
            if key in sweep.axes or sweep.fixed.get(key, keys.KEYS[key].default) != keys.KEYS[key].default:
                owner = f"{keys.group_name(key)}={shadowing_sweeps[key].choices_accepting(key)[0].name}"
                raise ConflictError(
                    f"{key} is a parameter of your own {owner}, so it cannot also be the built-in key of that name. "
                    f"But {part} {key}={','.join(map(format_item, sweep.values(key)))} as the built-in key."
                )


def _check_stages_agree(parts: Parts, varied: Collection[str]) -> None:
    """Raise ConflictError if a key would become an axis although an algorithm's stages have different values of it."""
    for part, sweep in parts.items():
        for key in sorted(filter(keys.is_algorithm_parameter, (sweep.parameters - sweep.axes.keys()) & set(varied))):
            for choice in sweep.choices_accepting(key):
                if choice.stages and choice.get(keys.parameter_name(key)) is None:
                    raise ConflictError(
                        f"{part} algorithm={choice.name}, whose stages each have their own {key}, so {key} cannot "
                        "become a dimension."
                    )


def units_in_use(sweep: Sweep, among: Collection[str] = ()) -> dict[str, str]:
    """Return the unit of the keys that have one and of those `among`, except for a key that is 0 everywhere."""
    stated = [*sweep.units, *among]
    stated += [key for key in sweep.axes if split_element(key)[0] in stated]
    return {split_element(key)[0]: sweep.unit(key) for key in stated if any(iter_numbers(sweep.values(key)))}


def _check_units(parts: Parts) -> None:
    """Raise ConflictError if the parts have the numbers of one key in different units."""
    with_units = {key for each in parts.values() for key in each.units}
    units = (
        StatedValue(part, *item) for part, each in parts.items() for item in units_in_use(each, with_units).items()
    )
    for difference in find_differences(units):
        one, other = (
            f"{each.part} {each.key} {f'in {each.value}' if each.value else 'as a plain number'}" for each in difference
        )
        raise ConflictError(f"{one}, but {other}. A study has one unit for {difference.key}.")


def check_compatible(parts: Parts) -> None:
    """Raise ConflictError if the parts differ in something that cannot become an axis."""
    # Check the code first, because an edit to it may also have changed a parameter's default.
    _check_code(parts)
    _check_shadowed_keys(parts)
    _check_units(parts)
    apertures = (
        StatedValue(part, "", keys.F_NUMBER if each.values(keys.F_NUMBER) else keys.NA)
        for part, each in parts.items()
        if not each.user_choices("optics")
    )
    for one, other in find_differences(apertures):
        raise ConflictError(
            f"{one.part} {one.value}, but {other.part} {other.value}, and a study has only one of them."
        )
    for difference in find_differences(_choice_definitions(parts)):
        raise difference.as_error()
    swept = {key for each in parts.values() for key in each.axes}
    lists = {split_element(key)[0]: key for key in sorted(swept) if keys.is_element(key)}
    for list_key in sorted(lists.keys() & swept):
        raise ConflictError(f"One study cannot sweep both the list {list_key} and its element {lists[list_key]}.")
    differences = list(unswept_differences(parts))
    _check_stages_agree(parts, swept | {each.key for each in differences})
    for difference in differences:
        # A list cannot become an axis if one of its elements is swept.
        if difference.key in lists or not keys.can_be_swept(difference.key):
            raise difference.as_error()
