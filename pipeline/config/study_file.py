"""Functions that write a sweep as a study file, which is YAML that gives the same sweep when it is read back.

Zipped keys advance together through a list of points, and are not crossed. The points may be drawn from intervals. A
template is one combination of the zipped keys' values before that draw.
"""

import dataclasses
import math
import textwrap
from collections.abc import Sequence
from pathlib import Path

import yaml

from drapsweep.pipeline.config.compose.functions import argument_name
from drapsweep.pipeline.config.parse.arguments import escape_interpolations
from drapsweep.pipeline.config.parse.catalogue import catalogue
from drapsweep.pipeline.config.parse.coercion import infer_types, needs_its_unit
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.settings import StoppingOptions, StudyOptions
from drapsweep.pipeline.study.sweep import Exclusion, Sweep
from drapsweep.pipeline.study.units import with_unit
from drapsweep.pipeline.study.values import QuotedText, Value, format_value, map_strings


def _with_microns(key: str, value: Value) -> Value:
    """Return the value with `um` appended to each length that would be refused as implausible without its unit."""
    if isinstance(value, list):
        return [_with_microns(key, each) for each in value]
    if isinstance(value, dict):
        return {name: _with_microns(name, each) for name, each in value.items()}
    if needs_its_unit(key, value):
        return f"{format_value(value)}um"
    return value


class _StudyFileDumper(yaml.SafeDumper):
    """A YAML dumper that always writes `QuotedText` in quotes.

    drapsweep reads more texts as numbers than YAML 1.1 does, such as 1e3, so PyYAML alone would quote too few.
    """


_StudyFileDumper.add_representer(
    QuotedText, lambda dumper, text: dumper.represent_scalar("tag:yaml.org,2002:str", str(text), "'")
)


def _as_literal_text(text: str) -> str:
    """Escape and quote the text as needed, so that it is read back neither as a number nor as an interpolation."""
    plain = escape_interpolations(text)
    return plain if infer_types(plain) == plain else QuotedText(plain)


def _format_flow(mapping: dict[str, Value]) -> str:
    """Format a mapping in YAML's flow style: on one line, in braces."""
    options = {"default_flow_style": True, "allow_unicode": True, "sort_keys": False, "width": math.inf}
    literal = map_strings(_with_microns("", mapping), _as_literal_text)
    return str(yaml.dump(literal, None, _StudyFileDumper, **options)).strip()  # type: ignore[call-overload]


def format_yaml(content: dict[str, Value]) -> str:
    """Format a mapping as YAML, with one key on each line and with lists in brackets."""
    text = ""
    for key, value in content.items():
        if isinstance(value, dict) and value:
            # PyYAML quotes the key if it must. Cutting "{" and " null}" from "{key: null}" leaves "key:".
            text += (
                f"{_format_flow({key: None})[1:].removesuffix(' null}')}\n{textwrap.indent(format_yaml(value), '  ')}"
            )
        elif key == "exclude":
            text += "exclude:\n" + "".join(f"  - {_format_flow(mapping)}\n" for mapping in value)
        else:
            text += _format_flow({key: value})[1:-1] + "\n"
    return text


def _choice_entries(sweep: Sweep, swept: list[str]) -> dict[str, Value]:
    """Return the entries for the choices and parameters that are not swept.

    A parameter whose value differs between choices gets one entry for each choice, as in `relaxation.drap`.
    """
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


def _has_sampled_points(sweep: Sweep) -> bool:
    """Return whether the sweep's intervals and `sample` give its points, so that they need not be listed."""
    return bool(sweep.sample) and (bool(sweep.templates) or len(sweep.zipped) == len(sweep.intervals))


def _axis_entry(sweep: Sweep, key: str) -> Value:
    """Return a key's entry under `sweep:`, which is its values, its interval, or a list for each algorithm."""
    if _has_sampled_points(sweep) and sweep.templates and key in sweep.templates[0]:
        return [
            str(each[key].in_unit(sweep.unit(key))) if isinstance(each[key], Span) else each[key]
            for each in sweep.templates
        ]
    if _has_sampled_points(sweep) and key in sweep.intervals:
        return str(sweep.intervals[key].in_unit(sweep.unit(key)))
    if key not in sweep.own_values or key in sweep.zipped:
        return sweep.axes[key]
    return {choice.name: sweep.values_for(choice.name, key) for choice in sweep.choices_accepting(key)}


def _exclusions(sweep: Sweep) -> list[Exclusion]:
    """Return the exclusions to write: the sweep's own, and one for each algorithm that skips values of a zipped key.

    A study file cannot give a zipped key a separate list for each algorithm, so the skipped values are excluded
    instead.
    """
    exclusions = list(sweep.excluded)
    if _has_sampled_points(sweep):  # an algorithm skips the sampled points outside its range without any exclusion
        return exclusions
    for key in sweep.zipped:
        for algorithm, own_values in sweep.own_values.get(key, {}).items():
            others = [value for value in sweep.values(key) if value not in own_values]
            exclusion = Exclusion({"algorithm": [algorithm], key: others})
            if sweep.excluded_by([exclusion]).any():
                exclusions.append(exclusion)
    return exclusions


def with_stopping_rule(text: str, rule: StoppingOptions | None) -> str:
    """Return the text of a study file with the keys of the stopping rule appended, if the rule is on."""
    if rule is None or not rule.is_on:
        return text
    return text + format_yaml({f"stop.{name}": value for name, value in vars(rule).items() if value is not None})


def _add_units(sweep: Sweep, key: str, value: Value) -> Value:
    """Return an entry of a study file with the sweep's unit after each number that is in one."""
    if key in ("sweep", "exclude") and isinstance(value, dict):
        return {name: _add_units(sweep, name, each) for name, each in value.items()}
    if key == "exclude":
        return [_add_units(sweep, key, each) for each in value]
    unit = sweep.unit(key) or sweep.unit(key.rpartition(".")[0])  # The key may end in the name of a choice.
    if unit and isinstance(value, dict):
        return {name: with_unit(each, unit) for name, each in value.items()}
    return with_unit(value, unit)


def study_content(sweep: Sweep) -> dict[str, Value]:
    """Return the content of the sweep's study file, as a mapping with dotted keys."""
    # The algorithms may each have one fixed value of a key, with one of them skipped at its value. Only a list for each
    # algorithm can express that, so such a key is written under sweep: although it is not an axis.
    per_algorithm_keys = [key for key in sweep.own_values if key not in sweep.axes and len(sweep.values(key)) > 1]
    swept = [*sweep.axes, *per_algorithm_keys]
    content = _choice_entries(sweep, swept)
    content |= {
        key: sweep.fixed[key] for key in keys.EXPERIMENT_KEYS if key in sweep.fixed and key not in sweep.parameters
    }
    content["trials"] = sweep.trials
    if sweep.first_trial:
        content["first_trial"] = sweep.first_trial
    if sweep.metrics:
        content["metrics"] = list(sweep.metrics)
    if swept:
        content["sweep"] = {key: _axis_entry(sweep, key) for key in swept}
    zipped = list(sweep.zipped)
    if _has_sampled_points(sweep):
        content["sample"] = sweep.sample
        zipped = list(sweep.templates[0]) if sweep.templates else []
    if len(zipped) > 1:
        content["zip"] = zipped
    if exclusions := _exclusions(sweep):
        content["exclude"] = [exclusion.values for exclusion in exclusions]
    return {key: _add_units(sweep, key, value) for key, value in content.items()}


def tuning_content(sweep: Sweep, options: StudyOptions) -> dict[str, Value]:
    """Return the content of a study file with which `drapsweep tune` or `drapsweep find` searches this sweep again."""
    # A search is written as a sample is, with its intervals in place of its points.
    content = study_content(dataclasses.replace(sweep, sample=1) if sweep.is_searched else sweep)
    if sweep.is_searched:
        del content["sample"]
    tuning = {f"tune.{name}": value for name, value in vars(options.tune).items()}
    tuning |= {"success": options.success, "find.runs": options.find.runs}
    others = {key: value for key, value in tuning.items() if value != keys.KEYS[key].default}
    others |= {"report.metric": options.report_metric, "report.unit": options.report_unit}
    others |= {"threshold": with_unit(options.threshold), "label": options.label}
    return content | {key: value for key, value in others.items() if value is not None}


def format_study_file(sweep: Sweep) -> str:
    """Return the text of the sweep's study file. A comment names any choices and metrics that are Python functions."""
    text = format_yaml(study_content(sweep))
    for group, names in sweep.python_functions().items():
        text += f"# Given as functions, in run_study's {argument_name(group)}=: {', '.join(names)}\n"
    return text


def format_search_path(sweep: Sweep, folders: Sequence[Path]) -> str:
    """Return the lines that let a study file find the user's choices, code and data from any working directory.

    They set `hydra.searchpath`. If several folders have a choice of the same name, they also give its `_target_`.
    """
    if not folders:
        return ""
    content: dict[str, Value] = {}
    catalogues = [catalogue(), *(catalogue([folder]) for folder in folders)]
    for group, named in sweep.choices.items():
        for name, choice in {each.name: each for whole in named.values() for each in (whole, *whole.parts)}.items():
            if not choice.is_from_python and len({each.get(group, {}).get(name) for each in catalogues} - {None}) > 1:
                content[f"{group}._target_.{name}"] = choice.target
    content["hydra"] = {"searchpath": [f"file://{folder}" for folder in folders]}
    return format_yaml(content)
