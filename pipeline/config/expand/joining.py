"""The joining of a config's alternatives into one study, which has exactly the runs of them all.

A sweep of presets or of mappings, such as `+experiment=a,b`, gives one alternative for each of its values.
`compose/alternatives.py` reads them, and each is assembled separately before they are joined here.
"""

import dataclasses
from collections.abc import Iterator, Mapping

from drapsweep.pipeline.config.expand.assemble import AssembledStudy
from drapsweep.pipeline.config.expand.intervals import sampling_seed
from drapsweep.pipeline.messages import format_list
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.cells import CellTable
from drapsweep.pipeline.study.differences import ConflictError, StatedValue, find_differences
from drapsweep.pipeline.study.limits import MAX_AXIS_VALUES, check_size
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.union import union
from drapsweep.pipeline.study.values import distinct
from drapsweep.pipeline.worker.components import Attachments
from drapsweep.solver.errors import InputError

_RUN_SEPARATELY = "run them one by one"


def _command_settings(part: str, assembled: AssembledStudy) -> Iterator[StatedValue]:
    """Yield an alternative's values of the settings that all the alternatives must share, such as its cluster.

    These belong to the command and not to its sweep. `part` begins a message about the alternative: "experiment=a has".
    """
    yield StatedValue(part, "bound_only", not assembled.sweep.solves)  # first, as it implies some of the other settings
    for key in keys.NAMES[keys.KeyRole.OTHER]:
        if key in assembled.unswept and key != "label":
            yield StatedValue(part, key, assembled.unswept[key])
    yield StatedValue(part, "cluster", assembled.cluster.name)
    for parameter, value in assembled.cluster.parameters.items():
        yield StatedValue(part, f"cluster.{parameter}", value)


def _join_sweeps(alternatives: Mapping[str, AssembledStudy]) -> Sweep:
    """Return the union of the alternatives' sweeps.

    Raise InputError if one dataset cannot hold exactly their runs.
    """
    parts = {f"{name} has": each for name, each in alternatives.items()}
    sweeps = [each.sweep for each in parts.values()]
    names = format_list(list(alternatives))
    if len(distinct([each.intervals for each in sweeps])) > 1:
        raise InputError(f"{names} have different intervals: give them the same intervals, or {_RUN_SEPARATELY}.")
    try:
        for difference in find_differences(stated for part in parts.items() for stated in _command_settings(*part)):
            raise difference.as_error()
        # A ratio of 0 asks for exactly the alternatives' cells, so that a grid is only the last resort.
        sweep = union({name: each.sweep for name, each in parts.items()}, max_grid_ratio=0)
    except ConflictError as conflict:
        fix = f"Give {conflict.key}= on the command line" if conflict.key else "Make them alike"
        raise InputError(f"{conflict} One study cannot have both. {fix}, or {_RUN_SEPARATELY}.") from None
    check_size(sweep)
    # `union` falls back to a full grid if the points would be too many. That grid has cells that no alternative has.
    if len(sweep.cells) > len(CellTable.union([each.cells for each in sweeps])):
        raise InputError(
            f"{names} differ in keys that need over {MAX_AXIS_VALUES:,} points together: sweep fewer values, or "
            f"{_RUN_SEPARATELY}."
        )
    # The values of a key such as `relaxation=interval(0,1)` are drawn at random, and the joined sweep must draw the
    # same values as each alternative would. Any other key that it zips must be crossed with every drawn value, which
    # the sweep records in `templates`.
    draws = distinct([[each.intervals, each.sample] for each in (sweep, *sweeps)])
    has_uncrossed_keys = sweep.intervals and not sweep.templates and len(sweep.zipped) > len(sweep.intervals)
    if len(draws) > 1 or has_uncrossed_keys:
        if len(distinct(list(map(sampling_seed, sweeps)))) > 1:
            raise InputError(
                f"{names} have different seeds to draw points from: give them the same seed, or {_RUN_SEPARATELY}."
            )
        together = format_list([key for key in sweep.zipped if key not in sweep.intervals])
        raise InputError(
            f"{names} do not fit one dataset. The intervals and the keys that change together ({together}) would have "
            f"to share one dimension. Let them differ in fewer keys, or {_RUN_SEPARATELY}."
        )
    return sweep


def join_alternatives(alternatives: Mapping[str, AssembledStudy]) -> AssembledStudy:
    """Join the alternatives into one study. Each is keyed by the arguments that select it, such as "experiment=a"."""
    every = list(alternatives.values())
    if len(every) == 1:
        return every[0]
    sweep = _join_sweeps(alternatives)
    attachments = Attachments(
        code={key: value for each in every for key, value in each.attachments.code.items()},
        arrays={key: value for each in every for key, value in each.attachments.arrays.items()},
        fingerprint=",".join(sweep.fingerprints.values()),
        pickles={key: value for each in every for key, value in each.attachments.pickles.items()},
        files={key: value for each in every for key, value in each.attachments.files.items()},
    )
    labels = distinct([each.options.label for each in every if each.options.label])
    return dataclasses.replace(
        every[0],
        sweep=sweep,
        attachments=attachments,
        options=dataclasses.replace(every[0].options, label="; ".join(labels) or None),
        ranges={
            key: {name: span for each in every for name, span in each.ranges[key].items()} for key in sweep.intervals
        },
        data_folders=tuple(folder for each in every for folder in each.data_folders),
    )
