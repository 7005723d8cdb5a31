"""The help, from the declarations of the commands and their keys."""

import dataclasses
import textwrap

from drapsweep.pipeline.commands import COMMANDS, RETRIEVE_GROUPS, RETRIEVE_IMAGING, RETRIEVE_KEYS, Subject
from drapsweep.pipeline.config.parse.catalogue import catalogue, choice_keys, default_choices
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.keys import Declaration
from drapsweep.pipeline.study.values import format_value

_WIDTH = 110
_NAME_WIDTH = 32
_AXES = "a,b,c makes an axis, and so do 'range(start,stop,step)', 'linspace(start,stop,count)', logspace and geomspace."
_INTERVALS = "'interval(low,high)' is for sample= or tune."
EXIT_STATUS = "exit status is 0 when done, 1 if runs failed, 2 for bad input and 130 if interrupted"
FLAGS = {
    "--config-dir DIR": "more groups, such as DIR/algorithm/mine.yaml; they win over drapsweep's own",
    "--config-name NAME": "Hydra's primary config; by default config, where there is a --config-path",
    "--config-path DIR": "the folder of that config and of its groups",
    "--cfg job": "print the resolved config, and run nothing; --package GROUP prints a part",
}


def groups_of(name: str) -> list[str]:
    """The config groups that a command takes."""
    return {Subject.STUDY: list(catalogue()), Subject.STACK: list(RETRIEVE_GROUPS)}.get(COMMANDS[name].subject, [])


def keys_of(name: str) -> list[Declaration]:
    """The keys that a command takes, its own first."""
    command = COMMANDS[name]
    found = list(keys.declarations(command.options).values()) if command.options else []
    if command.subject is Subject.STUDY:
        found += keys.KEYS.values()
    if command.subject is Subject.STACK:
        found += [dataclasses.replace(keys.KEYS[key], default=RETRIEVE_KEYS[key]) for key in RETRIEVE_KEYS]
        found += [dataclasses.replace(each, default=None) for each in RETRIEVE_IMAGING.values()]
    groups = groups_of(name)
    return found + [each for each in choice_keys() if keys.group_of(each.name) in groups]


def _entry(name: str, text: str, width: int = _NAME_WIDTH) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=f"  {name:<{width}} ", subsequent_indent=" " * (width + 3))


def _key_entry(declaration: Declaration) -> str:
    key = declaration.key
    name = declaration.name
    if declaration.default not in (None, "", dataclasses.MISSING):
        name += f"={format_value(declaration.default)}"
    text = key.help
    if key.unit:
        text += f" ({key.written_unit})"
    if key.choices:
        text += f" [{'|'.join(key.choices)}]"
    return _entry(name, text)


def _group_entry(group: str) -> str:
    default = default_choices().get(group)
    return _entry(f"{group}={default}" if default else group, ", ".join(catalogue()[group]))


def usage_of(name: str) -> str:
    command = COMMANDS[name]
    usage = f"drapsweep {name} {command.subject.value}"
    if command.takes_keys:
        usage += " [KEY=VALUE...]"
    return usage


def help_of(name: str) -> str:
    command = COMMANDS[name]
    lines = [f"usage: {usage_of(name)}", "", command.summary, "", "examples:"]
    lines += [f"  drapsweep {name} {example}" for example in command.examples]
    if command.subject is Subject.STUDY:
        lines += ["", "flags:", *(_entry(flag, text) for flag, text in FLAGS.items())]
    if groups := groups_of(name):
        lines += ["", "config groups:", *map(_group_entry, groups)]
    if declarations := keys_of(name):
        lines += ["", "keys:", *map(_key_entry, declarations)]
    if command.subject is Subject.STUDY:
        lines += ["", textwrap.fill(f"{_AXES} {_INTERVALS} drapsweep plan shows every value of a study.", _WIDTH)]
    return "\n".join(lines)


def overview() -> str:
    width = max(map(len, COMMANDS))
    lines = [
        "usage: drapsweep [--help] [--version] COMMAND ...",
        "",
        "Monte Carlo studies of phase retrieval.",
        "",
        "commands:",
        *(_entry(name, command.summary, width) for name, command in COMMANDS.items()),
        "",
        "example:",
        "  drapsweep run study=paper",
        "",
        f"The {EXIT_STATUS}.",
    ]
    return "\n".join(lines)
