"""A study: a validated sweep, and where and on what it runs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from drapsweep.pipeline.config.assemble import Assembled, assemble
from drapsweep.pipeline.config.clusters import Cluster
from drapsweep.pipeline.config.functions import ByGroup
from drapsweep.pipeline.config.intervals import Ranges, at_the_ends
from drapsweep.pipeline.config.layers import Given, read_layers
from drapsweep.pipeline.config.questions import check_questions, implied, with_metrics
from drapsweep.pipeline.config.sweep import Sweep
from drapsweep.pipeline.config.sweep_json import digest
from drapsweep.pipeline.config.tree import open_tree
from drapsweep.pipeline.config.validate import validate
from drapsweep.pipeline.config.words import read_words
from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.schema.settings import StudyOptions
from drapsweep.pipeline.worker.components import Attachments, build
from drapsweep.solver.errors import InputError


@dataclass(frozen=True)
class Study:
    sweep: Sweep
    options: StudyOptions
    attachments: Attachments
    output: Path
    cluster: Cluster
    command: str
    config_dirs: tuple[Path, ...]
    folders: tuple[Path, ...]  # where the user's code and files are looked for
    ranges: Ranges  # that the algorithms accept of the keys that are intervals


def output_folder(assembled: Assembled, default_name: str) -> Path:
    """The folder that `output=` names, after ~ and Hydra's ${...}; without it, one in outputs/."""
    text = assembled.options.output
    if not text:
        return Path("outputs", default_name)
    if "${" in text:
        try:
            text = str(OmegaConf.create(assembled.unswept).output)
        except OmegaConfBaseException as error:
            raise InputError(
                f"output={text} cannot be resolved ({str(error).splitlines()[0]}): "
                f"use keys that are not swept, or ${{oc.env:NAME}}."
            ) from None
    if re.search(r"[\x00-\x1f\ud800-\udfff]|^\w\w+://", text):
        raise InputError(f"output={text!r} cannot be used: give a local folder, without control characters.")
    return Path(text).expanduser()


def _validate_intervals(assembled: Assembled) -> None:
    sweep = assembled.sweep
    if not sweep.intervals:
        return
    try:
        validate(at_the_ends(sweep, assembled.ranges), assembled.attachments)
    except InputError as error:
        spans = listed([f"{key}={span}" for key, span in sweep.intervals.items()])
        raise InputError(f"At an end of {spans}: {error}") from None


def load_study(arguments: Sequence[str], command: str = "run", functions: ByGroup | None = None) -> Study:
    """The study that a command's words describe. It raises InputError rather than let a bad one start."""
    words = read_words(command, arguments)
    config_dirs = tuple(folder.absolute() for folder in words.config_dirs)
    beside_files = [path.absolute().parent for path in words.files]
    folders = tuple(dict.fromkeys([*config_dirs, *beside_files, Path.cwd()]))
    with open_tree(config_dirs, functions) as tree:
        layers, name = read_layers(words, tree)
        given = Given([implied(Given(layers), command), *layers])
        assembled = assemble(tree, given, folders, searched=command == "tune")
    sweep = assembled.sweep
    _validate_intervals(assembled)
    validate(sweep, assembled.attachments)
    options = with_metrics(assembled.options, sweep, command)
    check_questions(options, sweep, assembled.attachments, given, command)
    return Study(
        sweep=sweep,
        options=options,
        attachments=assembled.attachments,
        output=output_folder(assembled, f"{name}-{digest(sweep)}"),
        cluster=build(assembled.cluster, Attachments()),
        command=words.command,
        config_dirs=config_dirs,
        folders=folders,
        ranges=assembled.ranges,
    )
