"""The check that each key of a study has one unit, and the record of those units in its sweep."""

import dataclasses

from drapsweep.pipeline.config.parse.assignments import check_one_unit
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.units import NANOMETRES
from drapsweep.pipeline.study.values import Value, split_element


def _stated_values(sweep: Sweep) -> dict[str, list[Value]]:
    """Return the values of each key, with the ends of any interval. A list's elements count as values of the list."""
    values: dict[str, list[Value]] = {}
    for key in (*sweep.fixed, *sweep.parameters, *sweep.axes):
        own = [choice.get(keys.parameter_name(key)) for choice in sweep.choices_accepting(key)]
        stated = sweep.axes.get(key) or own or sweep.values(key)
        values.setdefault(split_element(key)[0], []).extend(
            [each.low, each.high] if isinstance(each, Span) else each for each in stated
        )
    return values


def record_units(sweep: Sweep) -> Sweep:
    """Return the sweep with the unit of each key whose values are `Quantity`s. Its axes may still hold intervals."""
    units = {
        key: unit for key, values in sorted(_stated_values(sweep).items()) if (unit := check_one_unit(key, values))
    }
    for key in (key for key, unit in units.items() if unit == NANOMETRES):
        sweep.check_wavelength(f"{key} in nm")
    return dataclasses.replace(sweep, units=units)
