"""A parser of job script directives, which goes far enough to tell when two of them set the same thing.

A directive is one line of the script's header without its prefix (such as `#SBATCH`), and holds one option or several.
An option's kind says what it sets: `--mem=1G` and `--mem-per-cpu=2G` are both of the kind `memory`. `scheduler` is
always the name of the batch system: "slurm", "pbs", "sge" or "lsf".
"""

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

# The kinds of option that drapsweep sets or examines.
ACCOUNT = "account"
CLUSTERS = "clusters"
CORES = "cores"
DEPENDENCY = "dependency"
EXCLUSIVE = "exclusive"
MEMORY = "memory"
NAME = "job-name"
NODES = "nodes"
OUTPUT = "output"
QUEUE = "queue"
REQUEUE = "requeue"
TASKS = "tasks"
TIME = "time"

# Short options of sbatch, with their long names. Any long name is its own kind, unless `_SPELLINGS` gives another.
_SBATCH_SHORT_FORMS = {
    **{"-A": ACCOUNT, "-d": DEPENDENCY, "-J": NAME, "-N": NODES, "-o": OUTPUT, "-t": TIME},
    **{"-a": "array", "-C": "constraint", "-e": "error", "-G": "gpus", "-i": "input", "-k": "no-kill"},
    **{"-m": "distribution", "-O": "overcommit", "-q": "qos", "-S": "core-spec", "-W": "wait"},
}
_SHARED_BY_QSUBS = {"-N": NAME, "-o": OUTPUT, "-q": QUEUE, "-S": "shell", "-j": "join"}
# For each batch system, the kind of each way of writing an option.
_SPELLINGS = {
    "slurm": {
        **dict.fromkeys(["-c", "--cpus-per-task", "--cpus-per-gpu"], CORES),
        **dict.fromkeys(["-n", "--ntasks"], TASKS),
        **dict.fromkeys(["--mem", "--mem-per-cpu", "--mem-per-gpu"], MEMORY),
        **dict.fromkeys(["--requeue", "--no-requeue"], REQUEUE),
        **dict.fromkeys(["-M", "--cluster", "--clusters"], CLUSTERS),
        **dict.fromkeys(["-s", "--oversubscribe", "--exclusive"], EXCLUSIVE),
        **dict.fromkeys(["-p", "--partition"], QUEUE),
        **_SBATCH_SHORT_FORMS,
        **{f"--{name}": name for name in (*_SBATCH_SHORT_FORMS.values(), "reservation")},
    },
    "pbs": {
        **_SHARED_BY_QSUBS,
        **dict.fromkeys(["-l select", "-l nodes", "-l ncpus", "-l procs"], CORES),
        **dict.fromkeys(["-l mem", "-l pmem"], MEMORY),
        **dict.fromkeys(["-n", "-l place"], EXCLUSIVE),
        **{"-A": ACCOUNT, "-l walltime": TIME, "-W depend": DEPENDENCY},
    },
    "sge": {
        **_SHARED_BY_QSUBS,
        **dict.fromkeys(["-l mem_free", "-l mf"], MEMORY),
        **dict.fromkeys(["-l exclusive", "-l excl"], EXCLUSIVE),
        **dict.fromkeys(["-cwd", "-wd"], "folder"),
        **{"-P": ACCOUNT, "-pe": CORES, "-l h_rt": TIME, "-hold_jid": DEPENDENCY},
    },
    "lsf": {
        **dict.fromkeys(["-o", "-oo"], OUTPUT),
        **dict.fromkeys(["-e", "-eo"], "error"),
        **{"-J": NAME, "-q": QUEUE, "-P": ACCOUNT, "-n": CORES, "-M": MEMORY, "-W": TIME, "-w": DEPENDENCY},
        **{"-x": EXCLUSIVE, "-R span": "span"},
    },
}
# sbatch reads --some-option from the variable SBATCH_SOME_OPTION. These variables are the exceptions.
_IRREGULAR_VARIABLES = {
    "SBATCH_ARRAY_INX": "--array",
    "SBATCH_BURST_BUFFER": "--bb",
    "SBATCH_CPU_FREQ_REQ": "--cpu-freq",
    "SBATCH_MEM_PER_NODE": "--mem",
    "SBATCH_REQ_SWITCH": "--switches",
    "SBATCH_TIMELIMIT": "--time",
    "SBATCH_WAIT4SWITCH": "--switches",
    "SLURM_HINT": "--hint",
}
# A job of one core drops these kinds. All can make a job larger, except --time-min, which can shorten its walltime.
_SIZE_AND_MIN_TIME_KINDS = (CORES, TASKS, NODES, EXCLUSIVE, "mincpus", "ntasks-per-node", "tasks-per-node", "time-min")
_QUOTED = r""""[^"]*"|'[^']*'"""  # text in double or single quotes
# PBS Pro's `select` asks for chunks, which are sets of resources on one node, joined by "+". The job's script runs on
# the first chunk, which is `1:ncpus=4:mem=8gb` in `-l select=1:ncpus=4:mem=8gb+2:ncpus=1`.
_FIRST_CHUNK = r"-l select=[^+]*"


class DirectiveOption(NamedTuple):
    """One option of a directive, such as ("--mem=1G", "memory", "1G"). The kind may be "" for an unknown option."""

    text: str
    kind: str
    value: str


def _split_outside_quotes(text: str, separator: str) -> list[str]:
    """Split the text at a pattern, except inside quotes."""
    pieces = []
    start = 0
    for match in re.finditer(rf"{_QUOTED}|(?P<separator>{separator})", text):
        if match["separator"]:
            pieces.append(text[start : match.start()])
            start = match.end()
    return [*pieces, text[start:]]


def _slurm_kind(flag: str) -> str:
    """Return the kind of an option of sbatch. Like sbatch, accept any unambiguous prefix of a long option."""
    spellings = _SPELLINGS["slurm"]
    if flag in spellings or not flag.startswith("--"):
        return spellings.get(flag, "")
    kinds = {kind for name, kind in spellings.items() if name.startswith(flag)}
    return kinds.pop() if len(kinds) == 1 else flag.removeprefix("--")


def _parse_resource(scheduler: str, flag: str, resource: str) -> list[DirectiveOption]:
    """Parse one item of qsub's `-l` or `-W`, such as `walltime=1:00:00`.

    The memory in a first chunk is split off: `select=1:mem=8gb` gives `-l select=1` and `-l mem=8gb`.
    """
    text = f"{flag} {resource}"
    if (chunk := re.match(_FIRST_CHUNK, text)) and (memory := re.search(r":(mem=[^:]+)", chunk[0])):
        parts = resource.replace(memory[0], "", 1), memory[1]
        return [option for part in parts for option in _parse_resource(scheduler, flag, part)]
    name, _, value = resource.partition("=")
    return [DirectiveOption(text, _SPELLINGS[scheduler].get(f"{flag} {name}", ""), value.strip("\"'"))]


def _parse_option(scheduler: str, text: str) -> list[DirectiveOption]:
    """Parse one flag with its value. A list of resources, such as `-l mem=1gb,ncpus=2`, gives an option for each."""
    if scheduler == "slurm":
        flag = re.split(r"[\s=]", text)[0] if text.startswith("--") else text[:2]
        return [DirectiveOption(text, _slurm_kind(flag), text.removeprefix(flag).strip(" \t=\"'"))]
    spellings = _SPELLINGS[scheduler]
    flag = text.split()[0]
    if scheduler == "pbs" or (scheduler == "lsf" and re.match(r"-[nMW]\d|-R[\"']", flag)):
        flag = text[:2]  # the value may follow without a space, as in -n4
    value = text.removeprefix(flag).strip()
    if flag == "-l" or (scheduler, flag) == ("pbs", "-W"):
        # A value of -W can have commas of its own, so only a comma before "name=" starts a new item.
        items = _split_outside_quotes(value, r"\s*,\s*" if flag == "-l" else r",(?=\w+=)")
        return [option for item in items for option in _parse_resource(scheduler, flag, item)]
    if flag == "-R" and "span[" in value:
        flag = "-R span"
    return [DirectiveOption(text, spellings.get(flag, ""), value.strip("\"'"))]


def parse_options(scheduler: str, directives: Iterable[str]) -> list[DirectiveOption]:
    """Return the options in the directives, in order."""
    uncommented = (_split_outside_quotes(directive.strip(), r"\s+#")[0] for directive in directives)
    # A new option starts at each space before a flag, so "-p short --mem=1G" has two.
    texts = [text for line in uncommented for text in _split_outside_quotes(line, r"\s+(?=--?[A-Za-z])") if text]
    return [option for text in texts for option in _parse_option(scheduler, text)]


def kinds_in(scheduler: str, directives: Iterable[str]) -> set[str]:
    """Return the kinds of the options in the directives."""
    return {option.kind for option in parse_options(scheduler, directives) if option.kind}


def kind_of_variable(name: str) -> str:
    """Return the kind of option that sbatch reads from an environment variable, or "" if it reads none."""
    if name in _IRREGULAR_VARIABLES:
        return _slurm_kind(_IRREGULAR_VARIABLES[name])
    if name.startswith("SBATCH_"):
        return _slurm_kind("--" + name.removeprefix("SBATCH_").lower().replace("_", "-"))
    return ""


def remove_kinds(scheduler: str, directives: Iterable[str], kinds: Collection[str]) -> list[str]:
    """Return the directives without their options of these kinds. A directive that loses none stays as written."""
    kept = []
    for directive in directives:
        options = parse_options(scheduler, [directive])
        others = [option.text for option in options if option.kind not in kinds]
        kept += [directive] if others and len(others) == len(options) else others
    return kept


def override(scheduler: str, weaker: Iterable[str], stronger: Collection[str]) -> list[str]:
    """Join two lists of directives. An option in the stronger list replaces those of its kind in the weaker."""
    return [*remove_kinds(scheduler, weaker, kinds_in(scheduler, stronger)), *stronger]


def limit_to_one_core(scheduler: str, directives: Collection[str]) -> list[str]:
    """Return the directives changed for a job of one core.

    Options of `_SIZE_AND_MIN_TIME_KINDS` are dropped, but a request for nodes becomes a request for one node. A PBS
    request keeps the node properties that it names: `-l nodes=2:ppn=8:fast` becomes `-l nodes=1:ppn=1:fast`.
    """
    kept = remove_kinds(scheduler, directives, _SIZE_AND_MIN_TIME_KINDS)
    for option in parse_options(scheduler, directives):
        if option.kind == NODES:
            kept.append("--nodes=1")
        elif option.kind == CORES and scheduler == "pbs":
            first_chunk = option.text.partition("+")[0]
            kept.append(re.sub(r"\b(select|nodes|ncpus|ppn|procs|mpiprocs|ompthreads)=\d+\b", r"\1=1", first_chunk))
    return kept


def move_memory_into_select(directives: list[str]) -> list[str]:
    """Move `-l mem=` into the first chunk of a PBS `select`, because PBS Pro refuses the two side by side."""
    options = parse_options("pbs", directives)
    select = next((option.text for option in options if re.match(_FIRST_CHUNK, option.text)), None)
    memory = next((option.value for option in options if option.text.startswith("-l mem=")), None)
    has_memory_in_select = any(re.search(r"select=[^+\s]*:mem=", directive) for directive in directives)
    if select is None or memory is None or has_memory_in_select:
        return directives
    first, plus, others = select.partition("+")
    return [*remove_kinds("pbs", directives, (CORES, MEMORY)), f"{first}:mem={memory}{plus}{others}"]


def parse_time_limit(scheduler: str, text: str) -> int | None:
    """Return a time limit in seconds, read as the batch system reads it, or 0 for no limit, or None for bad text."""
    if scheduler == "slurm" and text.upper() in ("UNLIMITED", "INFINITE", "-1"):
        return 0
    if scheduler == "sge" and text.upper() == "INFINITY":
        return 0
    # This matches "90", "1:30:00" and "2-12", which is 2 days and 12 hours.
    match = re.fullmatch(r"(?:(\d+)-)?(\d*(?::\d*){0,2})", text, re.ASCII)
    if not match or not re.search(r"\d", text):
        return None
    parts = [int(part or 0) for part in match[2].split(":")]
    if match[1]:
        parts = [*parts, 0, 0][:3]  # after days, hours come first
    elif scheduler == "lsf" or (scheduler == "slurm" and len(parts) == 1):
        parts.append(0)  # the last number is in minutes, so add 0 seconds
    hours, minutes, seconds = [0, 0, *parts][-3:]
    return ((int(match[1] or 0) * 24 + hours) * 60 + minutes) * 60 + seconds
