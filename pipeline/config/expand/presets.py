"""Studies that differ in their presets or mappings, as by +experiment=a,b, joined into one with exactly their runs."""

import dataclasses
from collections.abc import Iterator, Mapping

from drapsweep.pipeline.config.expand.assemble import Assembled
from drapsweep.pipeline.config.expand.intervals import seed_of
from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.cells import CellTable
from drapsweep.pipeline.study.differences import Claim, ConflictError, disagreements
from drapsweep.pipeline.study.limits import MAX_AXIS_VALUES, check_size
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.union import union
from drapsweep.pipeline.study.values import distinct
from drapsweep.pipeline.worker.components import Attachments
from drapsweep.solver.errors import InputError

_APART = "run them one by one"


def _command_settings(part: str, assembled: Assembled) -> Iterator[Claim]:
    """Yield the settings that belong to the command and not to its sweep."""
    yield Claim(part, "bound_only", not assembled.sweep.solves)  # first, as it implies some of the others
    for key in keys.NAMES[keys.Role.OTHER]:
        if key in assembled.unswept and key != "label":
            yield Claim(part, key, assembled.unswept[key])
    yield Claim(part, "cluster", assembled.cluster.name)
    for parameter, value in assembled.cluster.parameters.items():
        yield Claim(part, f"cluster.{parameter}", value)


def _joined_sweep(alternatives: Mapping[str, Assembled]) -> Sweep:
    parts = {f"{name} has": each for name, each in alternatives.items()}
    sweeps = [each.sweep for each in parts.values()]
    names = listed(list(alternatives))
    if len(distinct([each.intervals for each in sweeps])) > 1:
        raise InputError(f"{names} have different intervals: give them the same, or {_APART}.")
    try:
        for difference in disagreements(claim for part in parts.items() for claim in _command_settings(*part)):
            raise difference.as_error()
        sweep = union({name: each.sweep for name, each in parts.items()}, room=0)
    except ConflictError as conflict:
        fix = f"Give {conflict.key}= on the command line" if conflict.key else "Make them alike"
        raise InputError(f"{conflict} A study has only one. {fix}, or {_APART}.") from None
    check_size(sweep)
    if len(sweep.cells) > len(CellTable.union([each.cells for each in sweeps])):
        raise InputError(
            f"{names} differ in keys that need over {MAX_AXIS_VALUES:,} points together: sweep fewer values, or "
            f"{_APART}."
        )
    draws = distinct([[each.intervals, each.sample] for each in (sweep, *sweeps)])
    if len(draws) > 1 or (sweep.intervals and not sweep.templates and len(sweep.zipped) > len(sweep.intervals)):
        if len(distinct(list(map(seed_of, sweeps)))) > 1:
            raise InputError(f"{names} have different seeds to draw points from: give them the same, or {_APART}.")
        together = listed([key for key in sweep.zipped if key not in sweep.intervals])
        raise InputError(
            f"{names} do not fit one dataset, whose dimension point would have to hold both the intervals and the keys "
            f"that change together ({together}): let them differ in fewer keys, or {_APART}."
        )
    return sweep


def joined(alternatives: Mapping[str, Assembled]) -> Assembled:
    """Join studies that are named by what tells them apart, such as "experiment=a"."""
    every = list(alternatives.values())
    if len(every) == 1:
        return every[0]
    sweep = _joined_sweep(alternatives)
    attachments = Attachments(
        code={key: value for each in every for key, value in each.attachments.code.items()},
        arrays={key: value for each in every for key, value in each.attachments.arrays.items()},
        fingerprint=",".join(sweep.fingerprints.values()),
        pickles={key: value for each in every for key, value in each.attachments.pickles.items()},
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
