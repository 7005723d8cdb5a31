"""What --cfg job prints: the whole config, resolved and nested as Hydra shows it. It is a study file too."""

from collections.abc import Sequence

from drapsweep.pipeline.config.parse.arguments import read_arguments
from drapsweep.pipeline.config.study import Study, study_of
from drapsweep.pipeline.config.study_file import as_yaml, study_content, whereabouts
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.values import Value
from drapsweep.solver.errors import InputError, suggestion

_IN_THE_SWEEP = ("zip", "exclude", "sample", "metrics")  # where they are used, the sweep's own content has them


def _dotted(study: Study) -> dict[str, Value]:
    content = study_content(study.sweep)
    for key in keys.NAMES[keys.Role.OTHER]:
        if key not in _IN_THE_SWEEP:
            content.setdefault(key, keys.KEYS[key].value_in(study.options))
    content["cluster"] = study.cluster_choice.name
    return content | {f"cluster.{name}": value for name, value in study.cluster_choice.parameters.items()}


def _nested(content: dict[str, Value]) -> dict[str, Value]:
    """A group's choice stands under `name`."""
    nested: dict[str, Value] = {}
    for key, value in content.items():
        section, _, name = key.partition(".")
        if key in (*keys.GROUPS, "cluster"):
            name = "name"
        if name:
            nested.setdefault(section, {})[name] = value
        else:
            nested[key] = value
    return nested


def shown_config(arguments: Sequence[str], command: str) -> str:
    words = read_arguments(command, arguments)
    study = study_of(words, command)
    config = _nested(_dotted(study))
    if words.package in ("", "_global_"):
        return as_yaml(config) + whereabouts(study.sweep, study.needed_folders)
    sections = [name for name, value in config.items() if isinstance(value, dict)]
    if words.package not in sections:
        raise InputError(f"--package {words.package} is no part of this config. {suggestion(words.package, sections)}")
    return f"# @package {words.package}\n{as_yaml(config[words.package])}"
