"""A sweep written as a study file that gives the same sweep again."""

import math
import textwrap
from collections.abc import Sequence
from pathlib import Path

import yaml

from drapsweep.pipeline.config.parse.arguments import escaped
from drapsweep.pipeline.config.parse.catalogue import catalogue
from drapsweep.pipeline.config.parse.coercion import inferred, needs_its_unit
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.settings import Stopping
from drapsweep.pipeline.study.sweep import Exclusion, Sweep
from drapsweep.pipeline.study.values import Quoted, Value, format_value, with_texts


def _with_unit(key: str, value: Value) -> Value:
    """A length that would be questioned without its unit gets it."""
    if isinstance(value, list):
        return [_with_unit(key, each) for each in value]
    if isinstance(value, dict):
        return {name: _with_unit(name, each) for name, each in value.items()}
    if needs_its_unit(key, value):
        return f"{format_value(value)}um"
    return value


class _Dumper(yaml.SafeDumper):
    """Ours reads more texts as numbers than YAML 1.1 does, such as 1e3."""


_Dumper.add_representer(Quoted, lambda dumper, text: dumper.represent_scalar("tag:yaml.org,2002:str", str(text), "'"))


def _literal(text: str) -> str:
    """So that it is read neither as a number nor as an interpolation."""
    plain = escaped(text)
    return plain if inferred(plain) == plain else Quoted(plain)


def _flow(mapping: dict[str, Value]) -> str:
    """On one line, in braces."""
    options = {"default_flow_style": True, "allow_unicode": True, "sort_keys": False, "width": math.inf}
    return str(yaml.dump(with_texts(_with_unit("", mapping), _literal), None, _Dumper, **options)).strip()  # type: ignore[call-overload]


def as_yaml(content: dict[str, Value]) -> str:
    """One key a line, with lists in brackets."""
    text = ""
    for key, value in content.items():
        if isinstance(value, dict) and value:
            text += f"{_flow({key: None})[1:].removesuffix(' null}')}\n{textwrap.indent(as_yaml(value), '  ')}"
        elif key == "exclude":
            text += "exclude:\n" + "".join(f"  - {_flow(mapping)}\n" for mapping in value)
        else:
            text += _flow({key: value})[1:-1] + "\n"
    return text


def _groups(sweep: Sweep, swept: list[str]) -> dict[str, Value]:
    """The choices and parameters that are not swept. One that differs between choices is given to each."""
    content: dict[str, Value] = {}
    for group, named in sweep.choices.items():
        if group in sweep.fixed:
            content[group] = sweep.fixed[group]
        for name, choice in named.items():
            for parameter, value in choice.parameters.items():
                key = keys.parameter_key(group, parameter)
                if key not in swept:
                    content[key if len(sweep.values(key)) == 1 else f"{key}.{name}"] = value
    return content


def _is_drawn(sweep: Sweep) -> bool:
    """Return whether the sweep's intervals and `sample` give its points, so that they need not be listed."""
    return bool(sweep.sample) and (bool(sweep.templates) or len(sweep.zipped) == len(sweep.intervals))


def _axis(sweep: Sweep, key: str) -> Value:
    """Return a key's values; or those of each algorithm, where they differ."""
    if _is_drawn(sweep) and sweep.templates and key in sweep.templates[0]:
        return [str(each[key]) if isinstance(each[key], Span) else each[key] for each in sweep.templates]
    if _is_drawn(sweep) and key in sweep.intervals:
        return str(sweep.intervals[key])
    if key not in sweep.own_values or key in sweep.zipped:
        return sweep.axes[key]
    return {choice.name: sweep.values_for(choice.name, key) for choice in sweep.choices_accepting(key)}


def _exclusions(sweep: Sweep) -> list[Exclusion]:
    """A zipped axis cannot have a list for each algorithm, so the values that one lacks are excluded instead."""
    found = list(sweep.excluded)
    if _is_drawn(sweep):  # an interval leaves those out by itself
        return found
    for key in sweep.zipped:
        for algorithm, own in sweep.own_values.get(key, {}).items():
            others = [value for value in sweep.values(key) if value not in own]
            exclusion = Exclusion({"algorithm": [algorithm], key: others})
            if sweep.matching([exclusion]).any():
                found.append(exclusion)
    return found


def with_rule(text: str, rule: Stopping | None) -> str:
    """A study file that stops as the study did."""
    if rule is None or not rule.is_on:
        return text
    return text + as_yaml({f"stop.{name}": value for name, value in vars(rule).items() if value is not None})


def study_content(sweep: Sweep) -> dict[str, Value]:
    """By dotted keys."""
    # Only a list can say that an algorithm is skipped at its one value, while others have theirs.
    listed = [key for key in sweep.own_values if key not in sweep.axes and len(sweep.values(key)) > 1]
    swept = [*sweep.axes, *listed]
    content = _groups(sweep, swept)
    content |= {key: sweep.fixed[key] for key in keys.EXPERIMENT if key in sweep.fixed and key not in sweep.parameters}
    content["trials"] = sweep.trials
    if sweep.first_trial:
        content["first_trial"] = sweep.first_trial
    if sweep.metrics:
        content["metrics"] = list(sweep.metrics)
    if swept:
        content["sweep"] = {key: _axis(sweep, key) for key in swept}
    zipped = list(sweep.zipped)
    if _is_drawn(sweep):
        content["sample"] = sweep.sample
        zipped = list(sweep.templates[0]) if sweep.templates else []
    if len(zipped) > 1:
        content["zip"] = zipped
    if exclusions := _exclusions(sweep):
        content["exclude"] = [exclusion.values for exclusion in exclusions]
    return content


def study_file(sweep: Sweep) -> str:
    text = as_yaml(study_content(sweep))
    for argument, named in (("algorithms", sweep.choices["algorithm"]), ("metrics", sweep.metrics)):
        if functions := [name for name, each in named.items() if each.is_from_python]:
            text += f"# Given as functions, in run_study's {argument}=: {', '.join(functions)}\n"
    return text


def whereabouts(sweep: Sweep, folders: Sequence[Path]) -> str:
    """The lines with which a study file finds the user's choices, code and data from any other folder."""
    if not folders:
        return ""
    content: dict[str, Value] = {}
    catalogues = [catalogue(), *(catalogue([folder]) for folder in folders)]
    for group, named in sweep.choices.items():
        for name, choice in named.items():
            if not choice.is_from_python and len({each.get(group, {}).get(name) for each in catalogues} - {None}) > 1:
                content[f"{group}._target_.{name}"] = choice.target
    content["hydra"] = {"searchpath": [f"file://{folder}" for folder in folders]}
    return as_yaml(content)
