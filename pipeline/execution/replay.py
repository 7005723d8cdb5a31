"""A stored run, computed again in this process."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from drapsweep.pipeline.readers import read_map
from drapsweep.pipeline.worker.components import Attachments, Settings
from drapsweep.pipeline.worker.usercode import collect, imported
from drapsweep.solver.errors import InputError


def attachments_of(attributes: Mapping[str, Any], settings: Settings, more_folders: list[Path]) -> Attachments:
    """The user's code and files that a run needs, from where the study found them."""
    folders = [*more_folders, *map(Path, attributes.get("folders", [])), Path.cwd()]
    code, arrays = {}, {}
    for group, choice in settings.items():
        if not isinstance(choice, dict):
            continue
        if not (target := choice["_target_"]).startswith("drapsweep."):
            try:
                code[target] = collect(target, [place for folder in folders for place in (folder, folder / group)])
                with imported(target, code[target]):
                    pass
            except Exception as error:
                raise InputError(
                    f"{group}={choice['name']} cannot be imported ({error}): "
                    "name the folder that holds it with --config-dir."
                ) from None
        if name := choice.get("file"):
            arrays[name] = read_map(f"{group}.file", name, folders)
    return Attachments(code, arrays)
