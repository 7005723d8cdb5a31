"""The layers of a study, weakest first: presets, study files, the command line."""

from drapsweep.pipeline.config import keys
from drapsweep.pipeline.config.expressions import Assignment
from drapsweep.pipeline.config.overrides import Words
from drapsweep.pipeline.config.tree import Tree
from drapsweep.pipeline.config.values import shown
from drapsweep.pipeline.config.yaml_files import YamlFile
from drapsweep.solver.errors import InputError


def read_layers(words: Words, tree: Tree) -> tuple[list[list[Assignment]], str]:
    """The layers, and the study's name.

    A group that is not one of ours (Hydra users often keep `experiment/`) holds presets, as `study` does.
    """
    preset_groups = tree.files.keys() - tree.default_choices.keys() - keys.KEYS.keys()
    layers = [*(YamlFile(path).assignments() for path in words.files), words.assignments]
    for path, layer in zip(words.files, layers, strict=False):
        if not layer:
            raise InputError(f"{path} sets no key: write lines such as 'trials: 100' in it, or leave it out.")
    name = words.files[-1].stem if words.files else ""
    used: set[tuple[str, str]] = set()
    pending = layers
    while presets := {each.key: each for layer in pending for each in layer if each.key in preset_groups}:
        pending = []
        for group, assignment in presets.items():
            with assignment.located():
                if assignment.swept:
                    raise InputError(f"{group}={assignment.text} names several presets: run them one by one.")
                if assignment.value not in (None, "none"):
                    preset = tree.spelling(group, shown(assignment.value))
                    if (group, preset) not in used:
                        used.add((group, preset))
                        pending.append(YamlFile(tree.files[group][preset]).assignments())
                        name = name or preset
        layers = pending + layers
    return [[each for each in layer if each.key not in preset_groups] for layer in layers], name or "study"
