"""A study: a validated sweep, and where and on what it runs."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from drapsweep.pipeline.config.assemble import Assembly
from drapsweep.pipeline.config.clusters import Cluster
from drapsweep.pipeline.config.layers import read_layers
from drapsweep.pipeline.config.overrides import read_words
from drapsweep.pipeline.config.sweep import Sweep
from drapsweep.pipeline.config.tree import open_tree
from drapsweep.pipeline.config.validate import validate
from drapsweep.pipeline.variables import SCORES
from drapsweep.pipeline.worker.components import Attachments, build, section
from drapsweep.solver.errors import InputError, check_choice, check_number


@dataclass(frozen=True)
class Tuning:
    metric: str
    first_round: int
    holdout: int
    alpha: float
    diversity: bool

    def __post_init__(self) -> None:
        check_choice("tune.metric", self.metric, SCORES)
        check_number("tune.first_round", self.first_round, least=3)
        check_number("tune.holdout", self.holdout, least=2)
        check_number("tune.alpha", self.alpha, above=0, most=0.5)


@dataclass(frozen=True)
class Study:
    sweep: Sweep
    attachments: Attachments
    output: Path
    label: str | None
    cluster: Cluster
    tuning: Tuning
    command: str
    config_dirs: tuple[Path, ...]
    folders: tuple[Path, ...]  # where the user's code and files are looked for


def output_folder(text: str, context: dict[str, Any]) -> Path:
    """The folder that `output=` names, after ~ and Hydra's ${...}."""
    if "${" in text:
        try:
            text = str(OmegaConf.create({**context, "output": text}).output)
        except OmegaConfBaseException as error:
            raise InputError(
                f"output={text} cannot be resolved ({str(error).splitlines()[0]}): "
                f"use keys that are not swept, or ${{oc.env:NAME}}."
            ) from None
    if re.search(r"[\x00-\x1f\ud800-\udfff]|^\w\w+://", text):
        raise InputError(f"output={text!r} cannot be used: give a local folder, without control characters.")
    return Path(text).expanduser()


def load_study(arguments: Sequence[str], command: str = "run", folders: Sequence[Path] = ()) -> Study:
    """The study that a command's words describe. It raises InputError rather than let a bad one start."""
    words = read_words(arguments)
    config_dirs = tuple(folder.absolute() for folder in words.config_dirs)
    near = (*config_dirs, *(path.absolute().parent for path in words.files), *folders, Path.cwd())
    with open_tree(config_dirs) as tree:
        layers, name = read_layers(words, tree)
        assembly = Assembly(tree, layers, near)
    sweep, attachments = assembly.sweep()
    validate(sweep, attachments)
    (cluster,) = assembly.choices["cluster"].values()
    fixed = assembly.fixed
    return Study(
        sweep=sweep,
        attachments=attachments,
        output=output_folder(fixed["output"], fixed)
        if fixed["output"]
        else Path("outputs", f"{name}-{sweep.digest()}"),
        label=fixed["label"],
        cluster=build({"_target_": cluster.target} | cluster.parameters, Attachments()),
        tuning=Tuning(**section(fixed, "tune")),
        command=shlex.join(["drapsweep", command, *arguments]),
        config_dirs=config_dirs,
        folders=tuple(dict.fromkeys(near)),
    )
