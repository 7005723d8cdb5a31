"""The page of the commands."""

from docs.generate.declared import key_table
from docs.generate.markdown import Blocks, code, fenced, prose, table
from drapsweep.pipeline.analysis.names import capitalised
from drapsweep.pipeline.cli import usage
from drapsweep.pipeline.commands import COMMANDS, Command, Subject
from drapsweep.pipeline.study import keys


def _command(name: str, command: Command) -> Blocks:
    yield f"## `{name}`"
    yield f"{code(usage.usage_of(name))}"
    yield f"{prose(capitalised(command.summary))}."
    yield fenced("sh", [f"drapsweep {name} {example}" for example in command.examples])
    if command.subject is Subject.STUDY:
        yield "It takes [a study's keys](keys.md), and [the flags](#flags)."
        return
    groups = usage.groups_of(name)
    yield key_table(each for each in usage.keys_of(name) if keys.group_of(each.name) not in groups)
    if groups:
        yield f"It also takes [the groups](keys.md) {', '.join(map(code, groups))}, with their keys."


def page() -> Blocks:
    yield "# Commands"
    yield f"Each has `--help`, and is [a function](python.md) too. The {usage.EXIT_STATUS}."
    for name, command in COMMANDS.items():
        yield from _command(name, command)
    yield "## Flags"
    yield table(("flag", "meaning"), [(code(flag), prose(text)) for flag, text in usage.FLAGS.items()])
