"""Which figures a study gets."""

import dataclasses
from collections.abc import Iterator

from drapsweep.pipeline.config.keys import is_method
from drapsweep.pipeline.report import axes, trials
from drapsweep.pipeline.report.style import Plate
from drapsweep.pipeline.summary import best
from drapsweep.pipeline.summary.runs import Sample


def plates(sample: Sample) -> Iterator[Plate]:
    if not sample.done.any():
        return
    swept = {key: values for key, values in sample.runs.sweep.axes.items() if len(values) > 1}
    reduced, note = sample, ""
    if "relaxation" in swept and best.can_hold_out(sample):
        reduced, note = (
            best.held_out(sample),
            " Each method has the relaxation that was best on the even trials, and is shown on the odd ones.",
        )
    elif "relaxation" in swept:
        reduced, note = (
            best.best_on_all_trials(sample),
            " Each method has the relaxation that was best on these same trials.",
        )

    def noted(plate: Plate | None) -> Plate | None:
        return plate and dataclasses.replace(plate, caption=plate.caption + note)

    def candidates() -> Iterator[Plate | None]:
        yield axes.rates(sample)
        yield noted(trials.convergence(reduced))
        for key, values in swept.items():
            if key == "relaxation":
                yield axes.against(sample, key)
            elif not is_method(key) or type(values[0]) in (int, float):  # other axes of the method are the lines
                yield noted(axes.against(reduced, key))
            if "relaxation" in swept and not is_method(key):
                yield axes.relaxation_map(sample, key)
        yield noted(trials.distributions(reduced))
        yield noted(trials.profile(reduced))

    yield from filter(None, candidates())
