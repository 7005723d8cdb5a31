"""The text of `--help`, which is built from the declarations of the commands and their keys.

A key is one setting, written `key=value`. A config group is a key whose values are named choices, such as `algorithm`.
"""

import dataclasses
import textwrap

from drapsweep.pipeline.commands import COMMANDS, RETRIEVE_GROUPS, RETRIEVE_IMAGING, RETRIEVE_KEYS, CommandSubject
from drapsweep.pipeline.config.parse.catalogue import catalogue, choice_keys, default_choices
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.keys import KeyDeclaration
from drapsweep.pipeline.study.values import format_value
from drapsweep.solver.keys import takes_component

_WIDTH = 110  # characters
_NAME_WIDTH = 32  # the width of the column of names
_SWEEP_HELP = (
    "To sweep a key, give it several values, as in a,b,c, 'range(start,stop,step)' or 'linspace(start,stop,count)'. "
    "logspace and geomspace work too."
)
_INTERVAL_HELP = "With sample=, tune or find, a key can also take 'interval(low,high)'."
EXIT_STATUS = "The exit status is 0 when done, 1 if runs failed, 2 for bad input and 130 if interrupted."
FLAGS = {
    "--config-dir DIR": (
        "Add a folder of your own config groups, with files such as DIR/algorithm/mine.yaml. "
        "Your files take precedence over built-in files of the same name."
    ),
    "--config-name NAME": "Use this file as Hydra's primary config. With --config-path, the default name is config.",
    "--config-path DIR": "Look for the primary config and its config groups in this folder.",
    "--cfg job": "Print the resolved config, and run nothing. Add --package GROUP to print only that section.",
}


def command_groups(name: str) -> list[str]:
    """Return the names of the config groups that a command takes."""
    if not COMMANDS[name].solves:
        return [*keys.CONDITION_GROUPS, "cluster"]
    # The choices of the other groups are values of keys, such as refinement.likelihood.
    study_groups = [group for group in catalogue() if group not in keys.KEYED_GROUPS]
    return {CommandSubject.STUDY: study_groups, CommandSubject.STACK: list(RETRIEVE_GROUPS)}.get(
        COMMANDS[name].subject, []
    )


def command_keys(name: str) -> list[KeyDeclaration]:
    """Return the declarations of the keys that a command takes, with the command's own keys first."""
    command = COMMANDS[name]
    declarations = list(keys.declarations(command.options).values()) if command.options else []
    if command.subject is CommandSubject.STUDY:
        declarations += [
            keys.KEYS[key] for key in (keys.KEYS if command.solves else keys.NAMES[keys.KeyRole.CONDITION])
        ]
    if command.subject is CommandSubject.STACK:
        declarations += [dataclasses.replace(keys.KEYS[key], default=RETRIEVE_KEYS[key]) for key in RETRIEVE_KEYS]
        declarations += [dataclasses.replace(each, default=None) for each in RETRIEVE_IMAGING.values()]
    groups = command_groups(name)
    keyed = list(keys.KEYED_GROUPS) if "algorithm" in groups else []
    return declarations + [each for each in choice_keys() if keys.group_name(each.name) in groups + keyed]


def _format_entry(name: str, text: str, width: int = _NAME_WIDTH) -> str:
    """Format one entry of a list in two columns: the name, and its wrapped description."""
    return textwrap.fill(text, _WIDTH, initial_indent=f"  {name:<{width}} ", subsequent_indent=" " * (width + 3))


def _format_key(declaration: KeyDeclaration) -> str:
    """Format a key's entry: its name with any default, and its help followed by its unit and its choices."""
    key = declaration.key
    name = declaration.name
    if declaration.default not in (None, "", dataclasses.MISSING):
        name += f"={format_value(declaration.default)}"
    text = key.help
    if key.unit:
        text += f" Unit: {key.display_unit}."
    if key.choices:
        own = ", or one of your own" if key.extensible or takes_component(declaration.kind) else ""
        text += f" Choices: {', '.join(key.choices)}{own}."
    return _format_entry(name, text)


def _format_group(group: str) -> str:
    """Format a config group's entry: its name with any default, and its choices."""
    default = default_choices().get(group)
    return _format_entry(f"{group}={default}" if default else group, ", ".join(catalogue()[group]))


def format_usage(name: str) -> str:
    command = COMMANDS[name]
    usage = f"drapsweep {name} {command.subject.value}"
    if command.takes_keys:
        usage += " [KEY=VALUE...]"
    return usage


def format_help(name: str) -> str:
    """Return the text of `drapsweep COMMAND --help`."""
    command = COMMANDS[name]
    lines = [f"usage: {format_usage(name)}", "", command.summary, "", "examples:"]
    lines += [f"  drapsweep {name} {example}" for example in command.examples]
    if command.subject is CommandSubject.STUDY:
        lines += ["", "flags:", *(_format_entry(flag, text) for flag, text in FLAGS.items())]
    if groups := command_groups(name):
        lines += ["", "config groups:", *map(_format_group, groups)]
    if declarations := command_keys(name):
        lines += ["", "keys:", *map(_format_key, declarations)]
    if command.subject is CommandSubject.STUDY and command.solves:
        lines += [
            "",
            textwrap.fill(f"{_SWEEP_HELP} {_INTERVAL_HELP} To see every value of a study, use drapsweep plan.", _WIDTH),
        ]
    return "\n".join(lines)


def format_overview() -> str:
    """Return the text of `drapsweep --help`."""
    width = max(map(len, COMMANDS))
    lines = [
        "usage: drapsweep [--help] [--version] COMMAND ...",
        "",
        "drapsweep runs Monte Carlo studies of phase retrieval.",
        "",
        "commands:",
        *(_format_entry(name, command.summary, width) for name, command in COMMANDS.items()),
        "",
        "example:",
        "  drapsweep run study=paper",
        "",
        EXIT_STATUS,
    ]
    return "\n".join(lines)
