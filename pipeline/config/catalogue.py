"""Which groups and choices there are. Help and completion use it too, so it loads no Hydra."""

from collections.abc import Sequence
from pathlib import Path

import yaml

from drapsweep.pipeline.config.keys import CONF, KEYS


def catalogue(config_dirs: Sequence[Path] = ()) -> dict[str, dict[str, Path]]:
    """Each group's files by name. The user's take the place of ours."""
    files: dict[str, dict[str, Path]] = {}
    for folder in (CONF, *config_dirs):
        for path in sorted([*folder.glob("*/*.yaml"), *folder.glob("*/*.yml")]):
            if not path.name.startswith(".") and not path.parent.name.startswith("."):
                files.setdefault(path.parent.name, {})[path.stem] = path
    return files


def default_choices() -> dict[str, str]:
    entries = yaml.safe_load((CONF / "config.yaml").read_text("utf-8"))["defaults"]
    return {group: name for entry in entries if isinstance(entry, dict) for group, name in entry.items()}


def every_key() -> list[str]:
    """The keys outside the groups, then the parameters of our own choices."""
    parameters = (
        f"{group}.{name}"
        for group in default_choices()
        for path in catalogue()[group].values()
        for name in yaml.safe_load(path.read_text("utf-8"))
        if name not in ("_target_", "defaults")
    )
    return list(dict.fromkeys(["relaxation", *KEYS, *parameters]))
