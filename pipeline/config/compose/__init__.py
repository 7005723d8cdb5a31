"""The second stage of reading a config, which layers presets, files and arguments so that each key has one assignment.

Start with `layers`, which orders the assignments by priority, and `merged_config`, which finds the one that wins for
each key. `alternatives` repeats this for each value of a swept preset. `search_path` finds the config folders, `tree`
reads the choices in them, and `composition` has Hydra follow the defaults lists. `globs` expands `glob(...)`, `scope`
has OmegaConf resolve interpolations, and `functions` handles choices that are given as Python functions.
"""
