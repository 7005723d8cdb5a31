"""best.yaml: the smallest study that holds every condition's winner."""

import dataclasses
from typing import Any

from drapsweep.pipeline.config import keys
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.config.study_file import study_file
from drapsweep.pipeline.config.sweep import Sweep
from drapsweep.pipeline.summary.names import label_name
from drapsweep.pipeline.tuning.tuner import Winner, raced_axes


def _narrowed(study: Study, winners: list[Winner]) -> Sweep:
    sweep = study.sweep
    fixed, axes, given = dict(sweep.fixed), dict(sweep.axes), dict[str, Any]()
    for key in raced_axes(study):
        axes[key] = [
            value for value in axes[key] if any(key in each.choice and each.choice[key] == value for each in winners)
        ]
        if len(axes[key]) < 2:
            value = (axes.pop(key) or sweep.axes[key])[0]
            (fixed if key in keys.KEYS or key in keys.GROUPS else given)[key] = value
    choices = {
        group: {
            name: {each: given.get(keys.parameter_key(group, each), value) for each, value in named[name].items()}
            for name in axes.get(group, [fixed.get(group)])
        }
        for group, named in sweep.choices.items()
    }
    relaxations = {
        name: sorted({each.choice["relaxation"] for each in winners if each.choice.get("algorithm", name) == name})
        for name in choices["algorithm"]
        if "relaxation" in axes and name in sweep.relaxations
    }
    return dataclasses.replace(sweep, fixed=fixed, axes=axes, choices=choices, relaxations=relaxations)


def best_file(study: Study, winners: list[Winner]) -> str:
    lines = [f"The winners of: {study.command}"]
    lines += [f"  {label_name(each.condition) or 'winner'}: {label_name(each.choice)}" for each in winners[:1000]]
    lines += [f"Run it with --config-dir {folder}" for folder in study.config_dirs]
    return "".join(f"# {' '.join(line.splitlines())}\n" for line in lines) + study_file(_narrowed(study, winners))
