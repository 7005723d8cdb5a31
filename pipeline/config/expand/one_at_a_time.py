"""The reading of the key `one_at_a_time`, and the zipped points that it stands for.

A *term* is a listed key, with any keys that `zip` or an interpolation makes step with it. For example,
`a=0,1,2 b=0,5 one_at_a_time=[a,b]` gives the points (a, b) = (0, 0), (1, 0), (2, 0), (0, 5) and (2, 5).
"""

from collections.abc import Collection, Sequence

from drapsweep.pipeline.config.compose.merged_config import MergedConfig
from drapsweep.pipeline.config.expand.intervals import spans_among
from drapsweep.pipeline.config.parse.assignments import check_distinct
from drapsweep.pipeline.config.parse.catalogue import key_suggestion
from drapsweep.pipeline.config.resolve import zipping
from drapsweep.pipeline.messages import format_list
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.values import Value
from drapsweep.solver.errors import InputError

_KEY = "one_at_a_time"
Term = tuple[str, ...]


def read_terms(config: MergedConfig) -> list[Term]:
    """Return the terms in the order in which they were listed. There are none without `one_at_a_time`."""
    assignment = config.get(_KEY)
    listed = zipping.listed_keys(assignment, "'one_at_a_time=[model_error.jitter,model_error.flat_field]'")
    zipped = zipping.zipped_keys(config.get("zip"))
    terms = list(dict.fromkeys(zipped if key in zipped else (key,) for key in listed))
    with assignment.locate_errors():
        if listed and zipped and zipped not in terms:
            raise InputError(
                f"{assignment} cannot go with {format_list(list(zipped))} stepping together, because both need the "
                f"dimension point. Add {zipped[0]} to the list, which makes those keys one term, or give them one "
                f"value."
            )
        if len(terms) == 1:
            raise InputError(f"{assignment} has only one term, because its keys step together: list another key too.")
        if terms and config.get("sample").value:
            raise InputError(f"{assignment} needs the same stacks at each point, so leave out {config.get('sample')}.")
    return terms


def _check_term(term: Term, axes: dict[str, list[Value]], known: Collection[str]) -> None:
    for key in term:
        if key not in known:
            raise InputError(
                f"{_KEY} names {key}, which is not a key of this study. {key_suggestion(key, known)}".strip()
            )
        if not keys.can_be_swept(key):
            raise InputError(f"{_KEY} names {key}, which cannot be swept: leave it out.")
        if len(axes.get(key, ())) < 2 or spans_among(axes[key]):
            raise InputError(
                f"{_KEY} names {key}, which needs a list of values: first its baseline, and then its departures, as in "
                f"{key}=BASELINE,VALUE."
            )
    zipping.check_equal_lengths(term, {key: len(axes[key]) for key in term})
    if len(term) == 1:
        check_distinct(term[0], axes[term[0]])


def expand_terms(
    config: MergedConfig, terms: Sequence[Term], axes: dict[str, list[Value]], known: Collection[str]
) -> dict[str, list[Value]]:
    """Return each term's keys with their values at all the points. `axes` has the values that the user gave."""
    with config.get(_KEY).locate_errors():
        for term in terms:
            _check_term(term, axes, known)
    baseline = {key: axes[key][0] for term in terms for key in term}
    alone = [
        baseline | {key: axes[key][index] for key in term} for term in terms for index in range(1, len(axes[term[0]]))
    ]
    points = [baseline, *alone, {key: axes[key][-1] for key in baseline}]
    return {key: [point[key] for point in points] for key in baseline}
