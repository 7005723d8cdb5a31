"""The one parser of a command's words. It sorts them, and leaves what a value means to the key that it is for."""

import itertools
import re
import shlex
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from drapsweep.pipeline.commands import COMMANDS, Subject
from drapsweep.pipeline.config.parse.catalogue import catalogue
from drapsweep.pipeline.config.parse.notes import log
from drapsweep.pipeline.paths import expand_user, path_text
from drapsweep.pipeline.study.keys import canonical
from drapsweep.solver.errors import InputError

FREE_TEXT = ("output", "label", "array")  # keys whose text is taken as typed, spaces and all
STUDY_FILE = "study.yaml"  # in a study's folder
_SWEEP = "sweep."
_STUDY_SUFFIXES = (".yaml", ".yml", ".json")
_BYTES_LOOKED_AT = 4096  # of a file, to tell settings from images
_CONFIGURED = (Subject.STUDY, Subject.STACK)  # the commands that compose a config
# Hydra's flags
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
_IDLE_FLAGS = ("--multirun", "--run", "--resolve")  # every study is a sweep, and is shown resolved
_IN_PLACE_OF = {
    "--info": "drapsweep plan shows what a command would do",
    "--hydra-help": "drapsweep run --help lists the keys and flags",
    "--shell-completion": "drapsweep completion bash prints the script",
    "--experimental-rerun": "the study.yaml in a study's folder runs it again",
}


@dataclass(frozen=True)
class Setting:
    """A word of the form name=text."""

    name: str
    text: str

    def __str__(self) -> str:
        return f"{self.name}={self.text}"

    @property
    def in_sweep(self) -> bool:
        return self.name.lstrip("+").lower().startswith(_SWEEP)

    @property
    def key(self) -> str:
        name = self.name.lstrip("+")
        if self.in_sweep:
            name = name[len(_SWEEP) :]
        return canonical(name)

    @property
    def is_merged(self) -> bool:
        """Whether it adds to what was given before, as a mapping of keys does."""
        return self.text.startswith("{") and self.key not in (*FREE_TEXT, "exclude")


@dataclass
class Arguments:
    command: str  # the whole line, as it would be typed
    subject: Path | None = None  # the folder or file, for a command that starts from one
    folders: list[Path] = field(default_factory=list)  # for one that starts from several
    files: list[Path] = field(default_factory=list)  # study files
    config_dirs: list[Path] = field(default_factory=list)
    config_path: Path | None = None
    config_name: str | None = None
    only_shows: bool = False  # --cfg
    package: str = ""  # the part that it shows
    settings: list[Setting] = field(default_factory=list)


def _exists(word: str, *, as_file: bool = False) -> bool:
    try:
        return expand_user(word).is_file() if as_file else expand_user(word).exists()
    except (OSError, InputError):  # too long for a name, or ~key, which deletes a key
        return False


def _is_study_file(word: str) -> bool:
    named_like_one = word.lower().endswith(_STUDY_SUFFIXES)
    if "=" in word:
        return named_like_one and _exists(word, as_file=True)
    return named_like_one or _exists(word, as_file=True)


def _is_stack(word: str) -> bool:
    """Return whether the word names a folder, or a file that neither is named nor begins like a study file."""
    if "=" in word or word.lower().endswith(_STUDY_SUFFIXES) or not _exists(word):
        return False
    path = expand_user(word)
    if path.is_dir():
        return True
    try:
        with path.open("rb") as file:
            beginning = file.read(_BYTES_LOOKED_AT).replace(b"\0", b"")  # UTF-16 has those between its letters
    except OSError:
        return False  # the reader of study files names the cause
    lines = (line.strip() for line in beginning.lstrip(b"\xef\xbb\xbf\xff\xfe").splitlines())
    first = next((line for line in lines if line and not line.startswith(b"#")), b"---")
    return not re.match(rb"---|%YAML|\{|[^\x00-\x02\x04-\x1f=:]{1,80}:(\s|$)", first)


def _is_setting(word: str) -> bool:
    return word.find("=") > 0 or word.startswith("~")


def _is_path(word: str) -> bool:
    return not re.match(r"\+*[\w.-]+=", word) or _exists(word)


class _Reader:
    def __init__(self, command: str, words: Sequence[str]) -> None:
        self._name = command
        self._subject = COMMANDS[command].subject
        self._rest = deque(words)
        self.words = Arguments(shlex.join(["drapsweep", command, *words]))
        while self._rest:
            self._read(self._rest.popleft())

    def _read(self, word: str) -> None:
        name, _, text = word.partition("=")
        wants_subject = self._subject is not Subject.STUDY and self.words.subject is None
        if word.startswith("config-dir=") or (re.match(r"--?[A-Za-z]", word) and not word.startswith("-inf")):
            self._read_flag(name, text)
        elif self._subject is Subject.FOLDERS and _is_path(word):
            self.words.folders.append(expand_user(word))
        elif wants_subject and _is_path(word):
            self.words.subject = expand_user(word)
        elif self._subject is Subject.STACK and _is_stack(word):
            raise self._second_stack(word)
        elif self._subject is not Subject.FOLDER and _is_study_file(word):
            self.words.files.append(expand_user(word))
        elif _is_setting(word):
            self.words.settings.append(Setting(name, text))
        else:
            self._read_stray(word)

    def _second_stack(self, word: str) -> InputError:
        first = str(self.words.subject)
        if first.lower().endswith(_STUDY_SUFFIXES):
            order = shlex.join([word, first])
            return InputError(f"{self._name} takes the stack first, and then any file of settings. Write {order}")
        return InputError(
            f"{self._name} takes one stack, but got {first} and {word}. If they are planes of one stack, give the "
            f"folder that holds them. If they are separate stacks, run {self._name} once for each."
        )

    def _next(self, flag: str, what: str) -> str:
        if not self._rest:
            raise InputError(f"{flag} needs {what} after it.")
        return self._rest.popleft()

    def _read_flag(self, typed: str, text: str) -> None:
        """A command that reads a stored study takes `--key value` for key=value."""
        flag = _LONG_FLAGS.get(typed, typed)
        if flag in _IDLE_FLAGS:
            return
        if flag in _IN_PLACE_OF:
            raise InputError(f"Hydra's {typed} has no use here: {_IN_PLACE_OF[flag]}.")
        if flag == "--config-dir":
            self.words.config_dirs.append(expand_user(text or self._next(typed, "a folder"), flag))
        elif self._subject in (Subject.FOLDER, Subject.FOLDERS) and typed.startswith("--"):
            self.words.settings.append(Setting(typed.lstrip("-"), text or self._next(typed, "a value")))
        elif flag == "--config-path" and self._subject in _CONFIGURED:
            self.words.config_path = expand_user(text or self._next(typed, "a folder"), flag)
        elif flag == "--config-name" and self._subject in _CONFIGURED:
            name = text or self._next(typed, "a file's name")
            self.words.config_name = str(expand_user(name, flag)) if name.startswith("~") else name
        elif flag == "--package" and self._subject is Subject.STUDY:
            self.words.package = text or self._next(typed, "a group")
        elif flag == "--cfg" and self._subject is Subject.STUDY:
            part = text or self._next(typed, "job")
            if part not in ("job", "all"):
                raise InputError(f"{typed} {part} has nothing to show: write {typed} job, for the study's config.")
            self.words.only_shows = True
        elif flag in _LONG_FLAGS.values():
            raise InputError(f"{typed} is not an option of {self._name}: leave it out.")
        else:
            name = typed.lstrip("-")
            raise InputError(
                f"{typed} is not an option. Settings are written key=value, as in {name}={text or 'VALUE'}."
            )

    def _read_stray(self, word: str) -> None:
        """A word that is neither a file nor key=value goes on a free text, or is a mistake."""
        settings = self.words.settings
        if self._rest and self._rest[0].startswith("="):
            pieces = [word, self._rest.popleft()]
            if pieces[1] == "=" and self._rest:
                pieces.append(self._rest.popleft())
            raise InputError(f"{' '.join(pieces)} is split by a space. Write {''.join(pieces)}.")
        if settings and settings[-1].name in FREE_TEXT:
            last = settings.pop()
            settings.append(Setting(last.name, " ".join(filter(None, [last.text, word]))))
            return
        if settings:
            following = itertools.takewhile(lambda later: "=" not in later and not later.startswith("--"), self._rest)
            raise _split_list([str(settings[-1]), word, *following])
        if self._subject is Subject.FOLDER:
            raise InputError(
                f"{self._name} needs one study's folder, but got {self.words.subject} and {word}. "
                "Settings are written key=value, without spaces."
            )
        if self._subject is Subject.STACK:
            raise InputError(
                f"{self._name} takes one stack, but got {self.words.subject} and {word}, which is neither a file nor "
                "key=value."
            )
        if self._subject is Subject.STUDY and _exists(f"{word}/{STUDY_FILE}"):
            words = shlex.join(study_file_words(expand_user(word)))
            raise InputError(f"{word} is a study's folder, and {self._name} takes a study file. Write {words}")
        preset = word if word.lower() in catalogue()["study"] else "NAME"
        raise InputError(f"{word} is neither a study file nor key=value. For a preset, write study={preset}.")


def _split_list(words: list[str]) -> InputError:
    pieces = [word.strip(",") for word in words if word.strip(",")]
    joined = ",".join(pieces).replace("=,", "=").replace("[,", "[").replace(",]", "]")
    return InputError(f"{' '.join(words)} is split by a space. Write '{joined}'.")


def _latest(settings: list[Setting]) -> list[Setting]:
    """Of a key that is given twice, the later wins."""
    kept: dict[object, Setting] = {}
    for place, setting in enumerate(settings):
        slot = place if setting.is_merged else setting.key
        earlier = kept.pop(slot, setting)
        if earlier.text != setting.text:
            log.warning(f"{setting.key} is given twice: the later, {setting}, wins over {earlier}.")
        kept[slot] = setting
    return list(kept.values())


def read_arguments(command: str, words: Sequence[str]) -> Arguments:
    """The words that follow a command's name."""
    found = _Reader(command, words).words
    if found.package and not found.only_shows:
        raise InputError(f"--package {found.package} picks what --cfg job shows: add that, or leave it out.")
    found.settings = _latest(found.settings)
    return found


def only_shows(words: Sequence[str]) -> bool:
    """Whether the words ask for a study's config, and not for the study."""
    flags = (word.partition("=")[0] for word in words)
    return any(_LONG_FLAGS.get(flag, flag) == "--cfg" for flag in flags)


def without_recompute(command: str) -> str:
    """A command as it goes on with its work. With recompute=, it would begin those runs anew."""
    words = shlex.split(command)
    return shlex.join(word for word in words if Setting(word.partition("=")[0], "").key != "recompute")


def escaped(text: str) -> str:
    """Return the text with backslashes that keep OmegaConf from finding an interpolation in it."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def output_word(folder: Path) -> str:
    """Return the word output=... that names exactly this folder."""
    return f"output={escaped(path_text(folder))}"


def study_file_words(folder: Path) -> list[str]:
    """Return the words that ask for all the runs of the study in a folder."""
    return [path_text(folder / STUDY_FILE), output_word(folder)]


def subject_of(command: str, words: Arguments) -> Path:
    """The folder or file that the command starts from."""
    if words.subject is None:
        what = "one study's folder" if COMMANDS[command].subject is Subject.FOLDER else "the stack's file or folder"
        raise InputError(f"{command} needs {what}, as in: drapsweep {command} {COMMANDS[command].examples[0]}")
    return words.subject
