"""The parser of every command's arguments, which classifies them as flags, paths and `key=value` settings.

It does not interpret values, since the meaning of a value depends on its key. A command's "subject" is the folder or
file that it works on, such as a study's folder for `report` or a stack for `retrieve`.
"""

import itertools
import re
import shlex
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from drapsweep.pipeline.commands import COMMANDS, CommandSubject
from drapsweep.pipeline.config.parse.catalogue import catalogue
from drapsweep.pipeline.config.parse.config_log import log
from drapsweep.pipeline.paths import expand_user, path_text
from drapsweep.pipeline.study.keys import canonical_key
from drapsweep.solver.errors import InputError

FREE_TEXT = ("output", "label", "array")  # the keys whose text is taken as typed, including any spaces
STUDY_FILE = "study.yaml"  # the name of the study file in a study's output folder
BEST_FILE = "best.yaml"  # the name of the study file that `tune` writes there for its winners
LIMIT_FILE = "limit.csv"  # the name of the table that `find` writes there
_SWEEP = "sweep."
_STUDY_SUFFIXES = (".yaml", ".yml", ".json")
_SNIFF_BYTES = 4096  # how much of a file is read to tell a study file from an image file
_SUBJECTS_WITH_CONFIG = (CommandSubject.STUDY, CommandSubject.STACK)  # their commands read config files
# The long form of each of Hydra's flags, by its other spellings.
_LONG_FLAGS = {
    "-m": "--multirun",
    "-r": "--run",
    "-cd": "--config-dir",
    "config-dir": "--config-dir",
    "-cp": "--config-path",
    "-cn": "--config-name",
    "-c": "--cfg",
    "-p": "--package",
    "-i": "--info",
    "-sc": "--shell-completion",
}
# These flags have no effect, since every study is a sweep and a config is always shown resolved.
_IGNORED_FLAGS = ("--multirun", "--run", "--resolve")
# Hydra's flags that are refused, each with what to use instead.
_REFUSED_FLAGS = {
    "--info": "drapsweep plan shows what a command would do",
    "--hydra-help": "drapsweep run --help lists the keys and flags",
    "--shell-completion": "drapsweep completion bash prints the completion script",
    "--experimental-rerun": "to repeat a study, run the study.yaml in its folder",
}


@dataclass(frozen=True)
class Setting:
    """A command-line argument of the form `name=text`, whose text has not been parsed yet."""

    name: str
    text: str

    def __str__(self) -> str:
        return f"{self.name}={self.text}"

    @property
    def in_sweep(self) -> bool:
        """Whether the name begins with `sweep.`."""
        return self.name.lstrip("+").lower().startswith(_SWEEP)

    @property
    def key(self) -> str:
        """The key in its canonical spelling, without a leading `+` or `sweep.`."""
        name = self.name.lstrip("+")
        if self.in_sweep:
            name = name[len(_SWEEP) :]
        return canonical_key(name)

    @property
    def is_merged(self) -> bool:
        """Whether the text is a mapping of keys, which is merged into earlier settings and does not replace them."""
        return self.text.startswith("{") and self.key not in (*FREE_TEXT, "exclude")


@dataclass
class Arguments:
    """The arguments of one command, classified as paths, flags and settings."""

    command: str  # the whole command line, as it would be typed
    subject: Path | None = None  # the folder or file that the command works on, if it takes one
    folders: list[Path] = field(default_factory=list)  # the folders of a command that takes several
    files: list[Path] = field(default_factory=list)  # the study files
    config_dirs: list[Path] = field(default_factory=list)
    config_path: Path | None = None
    config_name: str | None = None
    show_config_only: bool = False  # whether --cfg asks to print the config and run nothing
    package: str = ""  # the part of the config that --cfg prints, from --package
    settings: list[Setting] = field(default_factory=list)


def _exists(argument: str, *, as_file: bool = False) -> bool:
    try:
        return expand_user(argument).is_file() if as_file else expand_user(argument).exists()
    except (OSError, InputError):  # the text is too long for a file name, or is ~key, which deletes a key
        return False


def _is_study_file(argument: str) -> bool:
    """Return whether the argument names an existing file, or ends like a study file. With an `=`, it must do both."""
    named_like_one = argument.lower().endswith(_STUDY_SUFFIXES)
    if "=" in argument:
        return named_like_one and _exists(argument, as_file=True)
    return named_like_one or _exists(argument, as_file=True)


def _is_stack(argument: str) -> bool:
    """Return whether the argument names a folder, or a file whose name and first line are not those of a study file."""
    if "=" in argument or argument.lower().endswith(_STUDY_SUFFIXES) or not _exists(argument):
        return False
    path = expand_user(argument)
    if path.is_dir():
        return True
    try:
        with path.open("rb") as file:
            beginning = file.read(_SNIFF_BYTES).replace(b"\0", b"")  # UTF-16 has zero bytes between ASCII letters
    except OSError:
        return False  # it is then read as a study file, and that reader reports the cause
    # Skip any byte order mark, and then blank lines and comments.
    lines = (line.strip() for line in beginning.lstrip(b"\xef\xbb\xbf\xff\xfe").splitlines())
    first = next((line for line in lines if line and not line.startswith(b"#")), b"---")
    # A study file begins with "---", "%YAML", "{" or "key: ". Byte 3 is allowed because UTF-16 has it in λ and β.
    return not re.match(rb"---|%YAML|\{|[^\x00-\x02\x04-\x1f=:]{1,80}:(\s|$)", first)


def _is_setting(argument: str) -> bool:
    return argument.find("=") > 0 or argument.startswith("~")


def _is_path(argument: str) -> bool:
    """Return whether the argument can be a path: either it does not look like `key=value`, or such a file exists."""
    return not re.match(r"\+*[\w.-]+=", argument) or _exists(argument)


class _ArgumentParser:
    """A parser that reads all of a command's arguments when it is constructed, and leaves the result in `parsed`."""

    def __init__(self, command: str, arguments: Sequence[str]) -> None:
        self._command = command
        self._subject = COMMANDS[command].subject
        self._remaining = deque(arguments)
        self.parsed = Arguments(shlex.join(["drapsweep", command, *arguments]))
        while self._remaining:
            self._read(self._remaining.popleft())

    def _read(self, argument: str) -> None:
        name, _, text = argument.partition("=")
        wants_subject = self._subject is not CommandSubject.STUDY and self.parsed.subject is None
        # -inf is a number, and not a flag.
        if argument.startswith("config-dir=") or (
            re.match(r"--?[A-Za-z]", argument) and not argument.startswith("-inf")
        ):
            self._read_flag(name, text)
        elif self._subject is CommandSubject.FOLDERS and _is_path(argument):
            self.parsed.folders.append(expand_user(argument))
        elif wants_subject and _is_path(argument):
            self.parsed.subject = expand_user(argument)
        elif self._subject is CommandSubject.STACK and _is_stack(argument):
            raise self._second_stack_error(argument)
        elif self._subject is not CommandSubject.FOLDER and _is_study_file(argument):
            self.parsed.files.append(expand_user(argument))
        elif _is_setting(argument):
            self.parsed.settings.append(Setting(name, text))
        else:
            self._read_stray(argument)

    def _second_stack_error(self, argument: str) -> InputError:
        first = str(self.parsed.subject)
        if first.lower().endswith(_STUDY_SUFFIXES):
            order = shlex.join([argument, first])
            return InputError(f"{self._command} takes the stack first, and then any study file. Write {order}")
        return InputError(
            f"{self._command} takes one stack, but got {first} and {argument}. If they are planes of one stack, give "
            f"the folder that holds them. If they are separate stacks, run {self._command} once for each."
        )

    def _take_flag_value(self, flag: str, what: str) -> str:
        """Consume and return the value of a flag. `what` describes that value, for the error if it is missing."""
        if not self._remaining:
            raise InputError(f"{flag} needs {what} after it.")
        return self._remaining.popleft()

    def _read_flag(self, typed: str, text: str) -> None:
        """Read one flag. `text` is what follows its `=`; if that is empty, the flag's value is the next argument.

        A command that reads a stored study also accepts `--key value` for `key=value`.
        """
        flag = _LONG_FLAGS.get(typed, typed)
        if flag in _IGNORED_FLAGS:
            return
        if flag in _REFUSED_FLAGS:
            raise InputError(f"Hydra's {typed} has no use here: {_REFUSED_FLAGS[flag]}.")
        if flag == "--config-dir":
            self.parsed.config_dirs.append(expand_user(text or self._take_flag_value(typed, "a folder"), flag))
        elif self._subject in (CommandSubject.FOLDER, CommandSubject.FOLDERS) and typed.startswith("--"):
            self.parsed.settings.append(Setting(typed.lstrip("-"), text or self._take_flag_value(typed, "a value")))
        elif flag == "--config-path" and self._subject in _SUBJECTS_WITH_CONFIG:
            self.parsed.config_path = expand_user(text or self._take_flag_value(typed, "a folder"), flag)
        elif flag == "--config-name" and self._subject in _SUBJECTS_WITH_CONFIG:
            name = text or self._take_flag_value(typed, "a file's name")
            self.parsed.config_name = str(expand_user(name, flag)) if name.startswith("~") else name
        elif flag == "--package" and self._subject is CommandSubject.STUDY:
            self.parsed.package = text or self._take_flag_value(typed, "a group")
        elif flag == "--cfg" and self._subject is CommandSubject.STUDY:
            part = text or self._take_flag_value(typed, "job")
            if part not in ("job", "all"):
                raise InputError(f"{typed} {part} has nothing to show: write {typed} job, for the study's config.")
            self.parsed.show_config_only = True
        elif flag in _LONG_FLAGS.values():
            raise InputError(f"{typed} is not an option of {self._command}: leave it out.")
        else:
            name = typed.lstrip("-")
            raise InputError(
                f"{typed} is not an option. Settings are written key=value, as in {name}={text or 'VALUE'}."
            )

    def _read_stray(self, argument: str) -> None:
        """Read an argument that is neither a file nor `key=value`.

        If the previous setting takes free text, the argument continues that text, as in `label=two words`. Otherwise
        raise InputError, with advice for the likely mistake.
        """
        settings = self.parsed.settings
        # "trials = 5" or "trials =5"
        if self._remaining and self._remaining[0].startswith("="):
            pieces = [argument, self._remaining.popleft()]
            if pieces[1] == "=" and self._remaining:
                pieces.append(self._remaining.popleft())
            raise InputError(f"{' '.join(pieces)} is split by a space. Write {''.join(pieces)}.")
        if settings and settings[-1].name in FREE_TEXT:
            last = settings.pop()
            settings.append(Setting(last.name, " ".join(filter(None, [last.text, argument]))))
            return
        # "relaxation=0.3, 0.5"
        if settings:
            following = itertools.takewhile(
                lambda later: "=" not in later and not later.startswith("--"), self._remaining
            )
            raise _split_list_error([str(settings[-1]), argument, *following])
        if self._subject is CommandSubject.FOLDER:
            raise InputError(
                f"{self._command} needs one study's folder, but got {self.parsed.subject} and {argument}. "
                "Settings are written key=value, without spaces."
            )
        if self._subject is CommandSubject.STACK:
            raise InputError(
                f"{self._command} takes one stack, but got {self.parsed.subject} and {argument}, which is neither a "
                "file nor key=value."
            )
        if self._subject is CommandSubject.STUDY and _exists(f"{argument}/{STUDY_FILE}"):
            advised = shlex.join(study_file_arguments(expand_user(argument)))
            raise InputError(f"{argument} is a study's folder, and {self._command} takes a study file. Write {advised}")
        preset = argument if argument.lower() in catalogue()["study"] else "NAME"
        raise InputError(f"{argument} is neither a study file nor key=value. For a preset, write study={preset}.")


def _split_list_error(arguments: list[str]) -> InputError:
    """Return the error for a list of values that spaces have split into several arguments."""
    pieces = [argument.strip(",") for argument in arguments if argument.strip(",")]
    joined = ",".join(pieces).replace("=,", "=").replace("[,", "[").replace(",]", "]")
    return InputError(f"{' '.join(arguments)} is split by a space. Write '{joined}'.")


def _keep_last_settings(settings: list[Setting]) -> list[Setting]:
    """Return the settings with only the last one for each key, and warn if an earlier one had another value.

    Settings whose value is a mapping of keys are all kept, since they are merged later.
    """
    kept: dict[object, Setting] = {}
    for index, setting in enumerate(settings):
        slot = index if setting.is_merged else setting.key
        earlier = kept.pop(slot, setting)
        if earlier.text != setting.text:
            log.warning(f"{setting.key} is given twice. The later setting, {setting}, wins over {earlier}.")
        kept[slot] = setting
    return list(kept.values())


def read_arguments(command: str, arguments: Sequence[str]) -> Arguments:
    parsed = _ArgumentParser(command, arguments).parsed
    if parsed.package and not parsed.show_config_only:
        raise InputError(
            f"--package {parsed.package} picks what --cfg job shows. Add --cfg job, or leave out --package."
        )
    parsed.settings = _keep_last_settings(parsed.settings)
    return parsed


def has_cfg_flag(arguments: Sequence[str]) -> bool:
    """Return whether the arguments have `--cfg`, which asks to print a study's config and run nothing."""
    flags = (argument.partition("=")[0] for argument in arguments)
    return any(_LONG_FLAGS.get(flag, flag) == "--cfg" for flag in flags)


def without_recompute(command: str) -> str:
    """Return the command line without `recompute=`, so that it resumes the study and does not discard runs again."""
    arguments = shlex.split(command)
    return shlex.join(argument for argument in arguments if Setting(argument.partition("=")[0], "").key != "recompute")


def escape_interpolations(text: str) -> str:
    """Escape each `${` in the text, and any backslashes just before it, so that OmegaConf takes them literally."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def output_argument(folder: Path) -> str:
    """Return the argument `output=...` that names exactly this folder."""
    return f"output={escape_interpolations(path_text(folder))}"


def study_file_arguments(folder: Path) -> list[str]:
    """Return the arguments that ask for all the runs of the study in a folder."""
    return [path_text(folder / STUDY_FILE), output_argument(folder)]


def require_subject(command: str, arguments: Arguments) -> Path:
    """Return the folder or file that the command works on, or raise InputError if none was given."""
    if arguments.subject is None:
        what = (
            "one study's folder" if COMMANDS[command].subject is CommandSubject.FOLDER else "the stack's file or folder"
        )
        raise InputError(f"{command} needs {what}, as in: drapsweep {command} {COMMANDS[command].examples[0]}")
    return arguments.subject
