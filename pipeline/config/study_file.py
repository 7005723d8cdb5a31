"""A sweep written as a study file that gives the same sweep again."""

from typing import Any

import yaml

from drapsweep.pipeline.config import keys
from drapsweep.pipeline.config.sweep import Sweep
from drapsweep.pipeline.config.values import shown
from drapsweep.pipeline.worker.components import parameters_of


def _with_unit(key: str, value: Any) -> Any:
    """A length that would be questioned without its unit gets it."""
    if isinstance(value, list):
        return [_with_unit(key, each) for each in value]
    unusual = key in keys.LENGTHS and key.startswith("optics.") and not 1e-3 <= value <= 50
    return f"{shown(value)}um" if unusual else value


def as_yaml(content: dict[str, Any]) -> str:
    """One key a line, with lists in brackets."""

    def line(key: str, value: Any) -> str:
        if isinstance(value, dict):
            return f"{key}:\n" + "".join(f"  {text}\n" for text in as_yaml(value).splitlines())
        flow = yaml.safe_dump({key: _with_unit(key, value)}, default_flow_style=True, allow_unicode=True, width=1e9)
        return flow.strip()[1:-1] + "\n"

    return "".join(line(key, value) for key, value in content.items())


def study_file(sweep: Sweep) -> str:
    """Parameters in which the choices of a group differ stay with the choices, and are listed in comments."""
    content: dict[str, Any] = {}
    notes = []
    for group in keys.GROUPS:
        content |= {group: sweep.fixed[group]} if group in sweep.fixed else {}
        for name, choice in sweep.choices[group].items():
            for parameter, value in parameters_of(choice).items():
                key = keys.parameter_key(group, parameter)
                if key in sweep.axes:
                    continue
                if all(other.get(parameter, value) == value for other in sweep.choices[group].values()):
                    content[key] = value
                else:
                    notes.append(f"# {group}={name!r} has {key}={shown(value)!r}\n".replace("'", ""))
    content |= {key: sweep.fixed[key] for key in keys.KEYS if key in sweep.fixed} | {"trials": sweep.trials}
    axes: dict[str, Any] = dict(sweep.axes)
    lists = {name: values for name, values in sweep.relaxations.items() if values}
    if "relaxation" in axes and any(values != axes["relaxation"] for values in lists.values()):
        axes["relaxation"] = lists
    return as_yaml(content | ({"sweep": axes} if axes else {})) + "".join(notes)
