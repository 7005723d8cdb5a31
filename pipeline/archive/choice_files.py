"""The config files that define a stored study's choices, such as algorithm/mine.yaml.

They are written from the store. The user's own files may have changed, or may include files from other folders.
"""

from collections.abc import Iterator, Mapping

from drapsweep.pipeline.config.compose.tree import TARGET, ConfigTree, target_path
from drapsweep.pipeline.config.resolve.choices import load_choice
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.choice import STAGES, Choice, StageSpec
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import Value

Content = dict[str, Value]


def _stage_entry(stage: StageSpec) -> Value:
    own = {name: stage.choice.parameters[name] for name in stage.own_parameters}
    return {"algorithm": stage.choice.name, **stage.options, **own}


def _values_left_to_stages(sweep: Sweep, name: str) -> Content:
    """Return the parameters that an algorithm has as a stage, and that only its own file can have given it."""
    values: Content = {}
    for whole in sweep.choices["algorithm"].values():
        for stage in (each for each in whole.stages if each.choice.name == name):
            for parameter, value in stage.choice.parameters.items():
                # A stage has None where the whole algorithm or an axis holds the value.
                is_held_elsewhere = value is None and (
                    whole.get(parameter) is not None or keys.parameter_key("algorithm", parameter) in sweep.axes
                )
                if parameter not in stage.own_parameters and not is_held_elsewhere:
                    values[parameter] = value
    return values


def _ranges(sweep: Sweep, choice: Choice) -> Content:
    """Return a `NAME_range` for each interval of which an algorithm has skipped some points."""
    wholes = [each.name for each in sweep.choices["algorithm"].values() if choice in each.parts]
    ranges: Content = {}
    for key, span in sweep.intervals.items():
        lists = sweep.own_values.get(key, {})
        accepted = [value for name in wholes for value in lists.get(name, sweep.values(key)) if value is not None]
        skipped = [value for value in sweep.values(key) if value is not None and value not in accepted]
        if lists and accepted and skipped and choice.has(keys.parameter_name(key)):
            low = min(accepted) if min(skipped) < min(accepted) else span.low
            high = max(accepted) if max(skipped) > max(accepted) else span.high
            ranges[f"{keys.parameter_name(key)}_range"] = [low, high]
    return ranges


def _parameters(sweep: Sweep, group: str, choice: Choice) -> Content:
    """Return a value for each parameter. A swept one gets any of its values, which the study then replaces."""
    values = {}
    for name, value in choice.parameters.items():
        key = keys.parameter_key(group, name)
        own = sweep.values_for(choice.name, key) if group == "algorithm" else []
        values[name] = [*own, *sweep.axes[key]][0] if value is None and key in sweep.axes else value
    return values


def _is_as_built_in(group: str, choice: Choice, parameters: Mapping[str, Value]) -> bool:
    """Return whether the built-in file of the choice's name has its target, and gives it these parameters."""
    tree = ConfigTree([])
    if choice.name not in tree.names(group) or target_path(tree.choice(group, choice.name)) != choice.target:
        return False
    built_in = load_choice(tree, group, choice.name, []).parameters if parameters else {}
    return all(built_in.get(name) == value for name, value in parameters.items())


def choice_contents(sweep: Sweep) -> Iterator[tuple[str, Choice, Content]]:
    """Yield each choice or metric that needs a file, with its group and with the file's content."""
    for group, named in sweep.choices.items():
        for choice in ({part.name: part for each in named.values() for part in each.parts} | named).values():
            if choice.stages:
                entries = list(map(_stage_entry, choice.stages))
                if entries != [{"algorithm": name} for name in choice.name.split("+")]:
                    yield group, choice, {STAGES: entries}
                continue
            in_stages = _values_left_to_stages(sweep, choice.name) if group == "algorithm" else {}
            if not _is_as_built_in(group, choice, in_stages):
                own = _parameters(sweep, group, choice)
                ranges = _ranges(sweep, choice) if group == "algorithm" else {}
                yield group, choice, {TARGET: choice.target} | own | in_stages | ranges
    for metric in sweep.metrics.values():
        yield keys.METRIC, metric, {TARGET: metric.target, **metric.parameters, "better": metric.better}
