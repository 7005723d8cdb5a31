"""drapsweep completion: the scripts for bash and zsh, and the answers that they ask for."""

import contextlib

from drapsweep.pipeline.cli.usage import groups_of, keys_of
from drapsweep.pipeline.commands import COMMANDS, Subject
from drapsweep.pipeline.config.parse.arguments import Arguments, read_arguments
from drapsweep.pipeline.config.parse.catalogue import catalogue
from drapsweep.pipeline.config.parse.notes import unsaid
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.keys import Declaration
from drapsweep.solver.errors import InputError, check_choice
from drapsweep.solver.keys import words_in

_SCRIPTS = {
    "bash": r"""_drapsweep() {
    local line=${COMP_LINE:0:COMP_POINT} IFS=$'\n'
    local word=${line##* }
    COMPREPLY=($(drapsweep completion --line "$line"))
    if [[ $word == *=* && $COMP_WORDBREAKS == *=* ]]; then COMPREPLY=("${COMPREPLY[@]#*=}"); fi
    if [[ ${COMPREPLY[0]} == *= ]]; then compopt -o nospace 2>/dev/null; fi
    return 0
}
complete -o default -F _drapsweep drapsweep""",
    "zsh": r"""_drapsweep() {
    local -a found=(${(f)"$(drapsweep completion --line "${(j: :)words[1,CURRENT]}")"})
    if (( $#found )); then
        compadd -S '' -- ${(M)found:#*=}
        compadd -- ${found:#*=}
    else
        compset -P '*='
        _files
    fi
}
(( $+functions[compdef] )) || { autoload -Uz compinit && compinit }
compdef _drapsweep drapsweep""",
}


def _values_of(declaration: Declaration) -> list[str]:
    if declaration.kind is bool:
        return ["true", "false"]
    return [*declaration.key.choices, *words_in(declaration.kind)]


def _known_keys(command: str, words: Arguments) -> dict[str, list[str]]:
    """The keys that the command takes, each with the values that can be listed."""
    if not COMMANDS[command].takes_keys:
        return {}
    files = catalogue([*words.config_dirs, *filter(None, [words.config_path])])
    groups = list(files) if COMMANDS[command].subject is Subject.STUDY else groups_of(command)
    declarations = keys_of(command)
    if COMMANDS[command].subject is Subject.FOLDER:  # which selects by the keys that a study can sweep
        groups = list(keys.GROUPS)
        declarations += [each for each in keys_of("run") if keys.can_be_swept(each.name)]
    return {group: list(files[group]) for group in groups} | {each.name: _values_of(each) for each in declarations}


def _offers(command: str, before: list[str], word: str) -> list[str]:
    if command not in COMMANDS:
        return []
    subject = COMMANDS[command].subject
    if subject is Subject.SHELL:
        return list(_SCRIPTS)
    if before[-1:] in (["--config-dir"], ["--config-path"]) or (subject is not Subject.STUDY and not before):
        return []
    words = Arguments("")
    with contextlib.suppress(InputError), unsaid():  # the line is not finished yet
        words = read_arguments(command, before)
    known = _known_keys(command, words)
    key, equals, _ = word.partition("=")
    if not equals:
        return [f"{each}=" for each in known]
    typed = word[: max(word.rfind(","), len(key)) + 1]
    return [typed + value for value in known.get(key, ())]


def candidates(line: str) -> list[str]:
    """What the line's last word may become. With none, the shell offers file names."""
    *before, word = line.split(" ")
    before = list(filter(None, before))[1:]  # without the program's name
    offers = _offers(before[0], before[1:], word) if before else list(COMMANDS)
    return sorted({offer for offer in offers if offer.startswith(word)})


def answer(words: list[str]) -> str:
    """A shell's script; or, for the script's own call, the candidates."""
    if words[:1] == ["--line"]:
        return "\n".join(candidates(" ".join(words[1:])))
    check_choice("shell", " ".join(words), _SCRIPTS)
    return _SCRIPTS[words[0]]
