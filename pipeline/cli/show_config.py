"""The output of `--cfg job`, which is a study's whole config, resolved and nested as Hydra would show it.

The output is also a valid study file.
"""

from collections.abc import Sequence

from drapsweep.pipeline.config.parse.arguments import read_arguments
from drapsweep.pipeline.config.study import Study, build_study
from drapsweep.pipeline.config.study_file import format_search_path, format_yaml, study_content
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.values import Value
from drapsweep.solver.errors import InputError, format_suggestion

# These keys are not taken from the study's options. If they are in use, `study_content` already includes them.
_SWEEP_KEYS = ("zip", "exclude", "sample", "metrics")


def _flat_config(study: Study) -> dict[str, Value]:
    """Return all the study's settings by their dotted keys, such as `noise.snr_db`."""
    content = study_content(study.sweep)
    for key in keys.NAMES[keys.KeyRole.OTHER]:
        if key not in _SWEEP_KEYS:
            content.setdefault(key, keys.KEYS[key].value_in(study.options))
    content["cluster"] = study.cluster_choice.name
    return content | {f"cluster.{name}": value for name, value in study.cluster_choice.parameters.items()}


def _nest_keys(content: dict[str, Value]) -> dict[str, Value]:
    """Nest dotted keys under their sections. The choice of a config group goes under `name` in the group's section."""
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


def format_config(arguments: Sequence[str], command: str) -> str:
    """Return the config that the arguments give as YAML, or only the section that `--package` names."""
    parsed = read_arguments(command, arguments)
    study = build_study(parsed, command)
    config = _nest_keys(_flat_config(study))
    if parsed.package in ("", "_global_"):
        return format_yaml(config) + format_search_path(study.sweep, study.needed_folders)
    sections = [name for name, value in config.items() if isinstance(value, dict)]
    if parsed.package not in sections:
        raise InputError(
            f"--package {parsed.package} is not a section of this config. {format_suggestion(parsed.package, sections)}"
        )
    return f"# @package {parsed.package}\n{format_yaml(config[parsed.package])}"
