"""The `archive` command, which writes one zip with a study's results and all that is needed to repeat the study."""

import logging
import os
import re
from dataclasses import dataclass
from pathlib import Path

from drapsweep.pipeline.api.arguments import parse_folder_arguments
from drapsweep.pipeline.api.report import write_report
from drapsweep.pipeline.api.result import CommandResult
from drapsweep.pipeline.archive.environment import REQUIREMENTS_FILE, format_requirements
from drapsweep.pipeline.archive.readme import README_FILE, format_readme
from drapsweep.pipeline.archive.study_files import study_files
from drapsweep.pipeline.archive.user_files import Members, UserFiles
from drapsweep.pipeline.archive.zip_file import add_files, add_store, draft_of, is_archive
from drapsweep.pipeline.config.compose.functions import Components, Functions, group_functions
from drapsweep.pipeline.config.parse.arguments import Arguments
from drapsweep.pipeline.config.parse.overrides import parse_free_text
from drapsweep.pipeline.config.parse.python_arguments import Overrides, StrPath, to_arguments
from drapsweep.pipeline.encoding import decode_escaped_bytes
from drapsweep.pipeline.messages import format_count, format_file_size
from drapsweep.pipeline.paths import expand_user
from drapsweep.pipeline.store.files import is_writable
from drapsweep.pipeline.store.folder import STORE, find_store, is_saved
from drapsweep.pipeline.store.integrity import IntegrityCheck, read_consistently
from drapsweep.pipeline.store.location import StoreLocation
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.study.named_files import archived_folders
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.errors import InputError

log = logging.getLogger(__name__)

_REPORT = "report"


@dataclass(frozen=True, repr=False, eq=False)
class StudyArchive(CommandResult):
    """An archive that has been written. It can be used wherever a path is expected, and then stands for the zip.

    Attributes:
        path: the path of the zip.
        missing: a message for each piece of code or data that the study needs, and that could not be had. The study
            can be repeated from the archive only if there are none.
    """

    path: Path
    missing: list[str]

    def __fspath__(self) -> str:
        return str(self.path)


def _find_study(path: Path) -> StoreLocation:
    if is_saved(path):
        raise InputError(
            f"{path} is a saved dataset, which cannot be run: give the folder of the study that it is from."
        )
    store = find_store(path)
    if store.is_zipped:
        raise InputError(f"{path} is a zip file already: unzip it, and give the folder.")
    return store


def _parse_output(arguments: Arguments, store: StoreLocation) -> Path:
    """Return the zip that output= names, after checking that it may be written and that no other key is given."""
    for setting in arguments.settings:
        if setting.key != "output":
            raise InputError(f"archive takes only a folder, output= and --config-dir: leave out {setting}.")
    name = parse_free_text(arguments.settings[-1].text) if arguments.settings else None
    home = Path(os.path.abspath(store.home)) if store.home.name in ("", "..") else store.home  # noqa: PTH100
    output = expand_user(name, "output") if name else home.with_name(f"{home.name}.zip")
    if output.suffix.lower() != ".zip":
        raise InputError(f"output={output} is not the name of a zip file: give a name that ends in .zip.")
    if os.path.lexists(output) and not is_archive(output):
        raise InputError(f"output={output} exists, and is not an archive. It was left untouched: choose another name.")
    if output.resolve().is_relative_to(store.path.resolve()):
        raise InputError(f"output={output} is inside the store: choose a place outside {store.path}.")
    if not is_writable(output.parent):
        raise InputError(f"output={output} cannot be written: choose a file in a folder that you can write to.")
    return output


def _search_folders(arguments: Arguments, results: Results) -> list[Path]:
    """Return the folders in which the user's files may be. Only those with the right content are taken."""
    provenance = results.provenance
    recorded = map(Path, [*provenance.folders, *(each.directory for each in provenance.invocations)])
    folders = [*arguments.config_dirs, *archived_folders(results.location.home), *recorded, Path.cwd()]
    return list(dict.fromkeys(folder.absolute() for folder in folders))


def _write_report(draft: Path) -> Members:
    """Write the report of the store in the draft, so that the two agree even if the study runs on. Return its files."""
    folder = draft.with_name(_REPORT)
    logger = logging.getLogger(write_report.__module__)

    def is_warning(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING

    logger.addFilter(is_warning)  # the report's own note would name a page in the scratch folder
    try:
        page = Path(write_report(draft, [f"output={folder}"]))
    finally:
        logger.removeFilter(is_warning)
    # The page quotes the command that made it.
    page.write_bytes(page.read_bytes().replace(os.fsencode(f"{draft.parent}{os.sep}"), b""))
    paths = [path for path in sorted(folder.rglob("*")) if path.is_file()]
    return {path.relative_to(draft.parent).as_posix(): path for path in paths}


def _add_descriptions(draft: Path, results: Results, user_files: UserFiles) -> None:
    """Add all but the store to the draft, which has its copy of the store already."""
    copy = Results(find_store(draft))
    status = IntegrityCheck(copy).status
    members = user_files.members
    if (status == Status.DONE).any():
        members |= _write_report(draft)
    else:
        log.warning("No run has finished, so the archive has no report.")
    if (pending := int((status == Status.PENDING).sum())) and not copy.provenance.ends_with_finished_race:
        log.warning(f"The study is not finished, and is archived with {format_count(pending, 'pending run')}.")
    texts = study_files(results, user_files)
    texts[REQUIREMENTS_FILE] = format_requirements(copy.provenance, user_files)
    title = decode_escaped_bytes(copy.provenance.label or draft.stem)
    names = {STORE, *texts, *(name.partition("/")[0] for name in members)}
    texts[README_FILE] = format_readme(title, copy, status, user_files, names)
    add_files(draft, members | {name: text.encode(errors="replace") for name, text in texts.items()})
    user_files.check_unchanged()


def archive_study(
    study: Overrides,
    overrides: Overrides = (),
    *,
    output: StrPath | None = None,
    algorithms: Functions = None,
    metrics: Functions = None,
    components: Components = None,
) -> StudyArchive:
    """Write a study's store, report, code, data and versions as one zip, as `drapsweep archive` does.

    The study is only read, and may be running. If some of its code or data cannot be had as it was, the archive is
    written without that, and a warning says what is missing.

    Args:
        study: the study's folder, or all the command's arguments.
        overrides: the command's other arguments, as a list or a mapping; or only the path of the zip. `config_dir`
            names a folder to which code or data has moved.
        output: the path of the zip. The default is the folder's name with .zip. An earlier archive is replaced.
        algorithms: your own algorithms, as for `run_study`. They are needed only if a warning asks for them.
        metrics: your own metrics, likewise.
        components: your own functions for other groups, likewise.
    """
    if isinstance(overrides, str | os.PathLike) and re.fullmatch(r"(?is)(?!output=|-).*\.zip", os.fspath(overrides)):
        overrides = {"output": overrides}
    others = to_arguments(overrides) + (to_arguments({"output": output}) if output is not None else [])
    path, arguments = parse_folder_arguments("archive", study, others)
    functions = group_functions(algorithms, metrics, components)
    target = _parse_output(arguments, _find_study(path))
    is_replaced = target.exists()

    def copy_store(results: Results) -> tuple[Results, UserFiles]:
        user_files = UserFiles(results, _search_folders(arguments, results), functions)
        if user_files.missing and is_replaced:  # the earlier archive may have the only copy
            raise InputError(
                f"output={target} is an earlier archive, and the new one would lack something. {user_files.missing[0]} "
                "The earlier archive was left untouched: to write the new one anyway, choose another output=."
            )
        integrity = IntegrityCheck(results)
        integrity.verify_checksums()
        integrity.check()
        add_store(draft, results, user_files.code)
        return results, user_files

    with draft_of(target) as draft:
        results, user_files = read_consistently(path, copy_store)
        _add_descriptions(draft, results, user_files)
    for message in (*user_files.notes, *user_files.missing):
        log.warning(message)
    text = f"Archive: {target} ({format_file_size(target.stat().st_size)})"
    if is_replaced:
        text += ", in place of the earlier one"
    if user_files.missing:
        text += "\nThe study cannot be repeated from it alone. Its README.md lists what is missing."
    return StudyArchive(text, target, user_files.missing)
