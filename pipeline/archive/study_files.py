"""The study files of an archive, which find the user's files beside themselves and name no cluster."""

import contextlib
import json

import yaml

from drapsweep.pipeline.archive.user_files import UserFiles
from drapsweep.pipeline.config.compose.search_path import BESIDE_THE_FILE
from drapsweep.pipeline.config.compose.tree import TARGET
from drapsweep.pipeline.config.parse.arguments import BEST_FILE, STUDY_FILE
from drapsweep.pipeline.config.study_file import format_yaml, study_content
from drapsweep.pipeline.store.provenance import format_remembered_options
from drapsweep.pipeline.store.results import Results


def _format_winners(text: str, user_files: UserFiles) -> str:
    """Return best.yaml without its first line, which has the original command, and without its search path."""
    comments = "".join(f"{line}\n" for line in text.splitlines()[1:] if line.startswith("#"))
    content = {key: value for key, value in yaml.safe_load(text).items() if key != "hydra" and TARGET not in key}
    return comments + user_files.format_config(content)


def study_files(results: Results, user_files: UserFiles) -> dict[str, str]:
    """Return the text of study.yaml, of best.yaml, and of the tune.yaml or find.yaml of a search, by their names."""
    provenance = results.provenance
    texts = {STUDY_FILE: user_files.format_config(study_content(results.sweep)) + format_remembered_options(provenance)}
    search = provenance.latest_search
    if search and search.tuning:
        texts[f"{search.verb}.yaml"] = user_files.format_config(json.loads(search.tuning))
    best = results.location.home / BEST_FILE
    if search and search.verb == "tune":
        with contextlib.suppress(OSError, ValueError, AttributeError, yaml.YAMLError):  # it is gone, or badly edited
            texts[BEST_FILE] = _format_winners(best.read_text("utf-8"), user_files)
    folders = [f"{BESIDE_THE_FILE}://{folder}" for folder in user_files.folders]
    search_path = format_yaml({"hydra": {"searchpath": folders}}) if folders else ""
    return {name: text + search_path for name, text in texts.items()}
