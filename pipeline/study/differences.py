"""How sweeps differ in what they do not sweep, and which differences keep them from being one study."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import NamedTuple

from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.sweep import Sweep, parameters_in
from drapsweep.pipeline.study.values import Value, element_of, format_value, hashable
from drapsweep.solver.errors import InputError

Parts = Mapping[str, Sweep]  # by the words that begin a message about each, such as "outputs/a has"

_NO_SUCH_PARAMETER = "(none)"
_OURS = "ours"


class ConflictError(InputError):
    """Two sweeps cannot be one study. The message gives the cause, and whoever catches it adds the fix.

    `key` is the key in which they differ. It is empty if no argument of a command can change the difference.
    """

    def __init__(self, cause: str, key: str = "") -> None:
        super().__init__(cause)
        self.key = key


class Claim(NamedTuple):
    """One part's value of something. Claims of the same key and the same owner should agree."""

    part: str
    key: str
    value: Value
    owner: Hashable = None  # such as the choice whose parameter it is


class Difference(NamedTuple):
    one: Claim
    other: Claim

    @property
    def key(self) -> str:
        return self.one.key

    def as_error(self) -> ConflictError:
        one, other = (f"{each.part} {each.key}={format_value(each.value)}" for each in self)
        can_be_typed = not self.key.endswith("_target_") and _NO_SUCH_PARAMETER not in (
            self.one.value,
            self.other.value,
        )
        return ConflictError(f"{one}, but {other}.", self.key if can_be_typed else "")


def disagreements(claims: Iterable[Claim]) -> Iterator[Difference]:
    """Yield each claim that contradicts the first one about the same thing."""
    firsts: dict[Hashable, Claim] = {}
    for claim in claims:
        first = firsts.setdefault((claim.key, claim.owner), claim)
        if first.value is not claim.value and hashable(first.value) != hashable(claim.value):
            yield Difference(first, claim)


def sources(sweep: Sweep) -> dict[str, str]:
    """Return the fingerprints of the sweep's code and files. Our choices get a mark, as a user's may share a name."""
    ours = [f"{group}={name}" for group, named in sweep.choices.items() for name in named if named[name].is_ours]
    return dict.fromkeys(ours, _OURS) | sweep.fingerprints


def _unswept_claims(parts: Parts) -> Iterator[Claim]:
    swept = {key for each in parts.values() for key in each.axes}
    parameters = {key for each in parts.values() for key in each.parameters}
    for part, sweep in parts.items():
        for key, value in sweep.fixed.items():
            if key not in swept and key not in parameters and key not in keys.SELECTORS:
                yield Claim(part, key, value)
        for group, named in sweep.choices.items():
            swept_elements = parameters_in(group, dict.fromkeys(filter(keys.is_element, swept)))
            for name, choice in named.items():
                for parameter, value in choice.with_values(swept_elements).parameters.items():
                    if (key := keys.parameter_key(group, parameter)) not in swept:
                        yield Claim(part, key, value, name)


def unswept_differences(parts: Parts) -> Iterator[Difference]:
    """Yield the keys that no part sweeps, but that have different values. Each choice's parameters count apart."""
    return disagreements(_unswept_claims(parts))


def _definitions(parts: Parts) -> Iterator[Claim]:
    """Yield each choice's function, and whether it has each parameter that any part gives it."""
    for group in keys.GROUPS:
        choices = [(part, choice) for part, sweep in parts.items() for choice in sweep.choices[group].values()]
        parameters: dict[str, dict[str, Value]] = {}
        for _, choice in choices:
            parameters.setdefault(choice.name, {}).update(choice.parameters)
        for part, choice in choices:
            yield Claim(part, f"{group}._target_", choice.function, choice.name)
            for name, value in parameters[choice.name].items():
                stated = value if name in choice.parameters else _NO_SUCH_PARAMETER
                yield Claim(part, keys.parameter_key(group, name), stated, choice.name)


def _check_code(parts: Parts) -> None:
    claims = [Claim(part, *each) for part, sweep in parts.items() for each in sources(sweep).items()]
    claims += [
        Claim(part, f"{keys.METRIC}={name}", [metric.function, metric.parameters, metric.better], "parameters")
        for part, sweep in parts.items()
        for name, metric in sweep.metrics.items()
    ]
    for one, other in disagreements(claims):
        what = "parameters" if one.owner else "source"
        raise ConflictError(
            f"{one.part} one version of the {what} of {one.key}, but {other.part} another, and their results must not "
            "mix."
        )


def _check_ownership(parts: Parts) -> None:
    """Refuse a key that is a parameter of a user's choice in one part, and drapsweep's own key in use in another."""
    theirs = {key: each for each in parts.values() for key in each.parameters & keys.KEYS.keys()}
    for part, sweep in parts.items():
        for key in sorted(theirs.keys() - sweep.parameters):
            if key in sweep.axes or sweep.fixed.get(key, keys.KEYS[key].default) != keys.KEYS[key].default:
                owner = f"{keys.group_of(key)}={theirs[key].choices_accepting(key)[0].name}"
                raise ConflictError(
                    f"{key} is a parameter of your own {owner}, so it cannot be drapsweep's key of that name too, but "
                    f"{part} {key}={','.join(map(format_value, sweep.values(key)))} as that key."
                )


def check_compatible(parts: Parts) -> None:
    """Raise ConflictError if the parts differ in something that no axis can hold."""
    _check_code(parts)  # first, since an edit may well have changed a default too
    _check_ownership(parts)
    for difference in disagreements(_definitions(parts)):
        raise difference.as_error()
    swept = {key for each in parts.values() for key in each.axes}
    lists = {element_of(key)[0]: key for key in sorted(swept) if keys.is_element(key)}
    for whole in sorted(lists.keys() & swept):
        raise ConflictError(f"One study cannot hold sweeps both of {whole} and of its element {lists[whole]}.")
    for difference in unswept_differences(parts):
        if difference.key in lists or not keys.can_be_swept(difference.key):
            raise difference.as_error()
