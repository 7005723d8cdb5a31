"""drapsweep completion: the scripts for bash and zsh, and the answers that they ask for."""

from itertools import pairwise
from pathlib import Path

from drapsweep.pipeline.cli import DONE
from drapsweep.pipeline.cli.usage import COMMANDS
from drapsweep.pipeline.config.catalogue import catalogue, every_key
from drapsweep.pipeline.config.keys import KEYS
from drapsweep.pipeline.variables import METRICS, SCORES
from drapsweep.solver.errors import check_choice
from drapsweep.solver.method import BACKENDS, LIKELIHOODS, STARTS
from drapsweep.solver.projections import CONSTRAINTS, DIVERGENCES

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
_CHOICES = {
    **{key: ("true", "false") for key in (*KEYS, "hot_pixels", "whole_frame") if KEYS.get(key, bool) is bool},
    "constraint": CONSTRAINTS,
    "divergence": DIVERGENCES,
    "backend": BACKENDS,
    "start": STARTS,
    "refinement.likelihood": LIKELIHOODS,
    "tune.metric": SCORES,
    "metric": METRICS,
    "format": ("terminal", "csv", "markdown", "latex"),
}


def candidates(line: str) -> list[str]:
    """What the line's last word may become. With none, the shell offers file names."""
    *before, word = line.split(" ")
    before = [each for each in before if each][1:]
    if not before:
        options = list(COMMANDS)
    elif before[0] == "completion":
        options = list(_SCRIPTS)
    elif (
        before[0] not in COMMANDS
        or before[-1] == "--config-dir"
        or (len(before) == 1 and before[0] not in ("run", "plan", "tune"))
    ):
        options = []
    else:
        joined = " ".join(before).replace("--config-dir=", "--config-dir ").split()
        folders = [Path(name).expanduser() for flag, name in pairwise(joined) if flag == "--config-dir"]
        groups = catalogue(folders)
        key, equals, _ = word.partition("=")
        stem = word[: max(word.rfind(","), len(key)) + 1]
        keys = [*COMMANDS[before[0]].keys, *groups, *every_key()] if before[0] != "status" else []
        options = (
            [stem + choice for choice in groups.get(key, _CHOICES.get(key, ()))]
            if equals
            else [f"{each}=" for each in keys]
        )
    return sorted({option for option in options if option.startswith(word)})


def main(words: list[str]) -> int:
    if words[:1] == ["--line"]:
        print(*candidates(" ".join(words[1:])), sep="\n")
    else:
        check_choice("shell", " ".join(words), _SCRIPTS)
        print(_SCRIPTS[words[0]])
    return DONE
