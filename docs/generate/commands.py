"""The generator of commands.md, which lists each command with its usage, examples and keys, and then the flags."""

from docs.generate.declared import format_key_table
from docs.generate.markdown import Blocks, escape_prose, format_code, format_code_block, format_table
from drapsweep.pipeline.cli import usage
from drapsweep.pipeline.commands import COMMANDS, Command, CommandSubject
from drapsweep.pipeline.study import keys


def _render_command(name: str, command: Command) -> Blocks:
    yield f"## `{name}`"
    yield f"{format_code(usage.format_usage(name))}"
    yield escape_prose(command.summary)
    yield format_code_block("sh", [f"drapsweep {name} {example}" for example in command.examples])
    if command.subject is CommandSubject.STUDY:
        yield "It takes [a study's keys](keys.md), and [the flags](#flags)."
        return
    groups = usage.command_groups(name)
    yield format_key_table(each for each in usage.command_keys(name) if keys.group_name(each.name) not in groups)
    if groups:
        yield f"It also takes [the groups](keys.md) {', '.join(map(format_code, groups))}, with their keys."


def render_page() -> Blocks:
    yield "# Commands"
    yield f"Each has `--help`, and is [a function](python.md) too. {usage.EXIT_STATUS}"
    for name, command in COMMANDS.items():
        yield from _render_command(name, command)
    yield "## Flags"
    yield format_table(
        ("flag", "meaning"), [(format_code(flag), escape_prose(text)) for flag, text in usage.FLAGS.items()]
    )
