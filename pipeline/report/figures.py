"""Which figures a study gets."""

import dataclasses
from collections.abc import Iterator

from drapsweep.pipeline.config.values import is_number
from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.report import axes, trials
from drapsweep.pipeline.report.rates import rates
from drapsweep.pipeline.report.style import Plate
from drapsweep.pipeline.schema.keys import is_method
from drapsweep.pipeline.summary import best
from drapsweep.pipeline.summary.sample import Sample


@dataclasses.dataclass(frozen=True)
class _Reduced:
    """A sample with some parameters at their best, and a caption's sentence that says so."""

    sample: Sample
    note: str = ""

    def noted(self, plate: Plate | None) -> Plate | None:
        return plate and dataclasses.replace(plate, caption=plate.caption + self.note)


def _reduced(sample: Sample, parameters: list[str], *, hold_out: bool) -> _Reduced:
    if not parameters:
        return _Reduced(sample)
    opening = f" Each method has the {listed(parameters)} that did best on"
    if hold_out:
        return _Reduced(best.held_out(sample, parameters), f"{opening} the even trials, and is shown on the odd ones.")
    return _Reduced(best.best_on_all_trials(sample, parameters), f"{opening} these same trials.")


def _candidates(sample: Sample) -> Iterator[Plate | None]:
    runs = sample.runs
    sweep = runs.sweep
    at_best = _reduced(sample, runs.parameters, hold_out=best.can_hold_out(sample))
    along = {}  # for each parameter, with the others at their best on all trials, as in its table
    for key in runs.parameters:
        others = [other for other in runs.parameters if other not in runs.moving_with([key])]
        along[key] = _reduced(sample, others, hold_out=False)
    yield rates(sample)
    yield at_best.noted(trials.convergence(at_best.sample))
    for key in sweep.axes:
        values = sweep.values(key)
        if len(values) < 2:
            continue
        if key in along:
            yield along[key].noted(axes.against(along[key].sample, key))
        elif not is_method(key):
            yield at_best.noted(axes.against(at_best.sample, key))
            for parameter, reduced in along.items():
                yield reduced.noted(axes.parameter_map(reduced.sample, parameter, key))
        elif is_number(values[0]) and key not in runs.moving_with(runs.parameters):  # other axes are the lines
            yield at_best.noted(axes.against(at_best.sample, key))
    yield at_best.noted(trials.distributions(at_best.sample))
    yield at_best.noted(trials.profile(at_best.sample))


def plates(sample: Sample) -> Iterator[Plate]:
    if sample.done.any():
        yield from filter(None, _candidates(sample))
