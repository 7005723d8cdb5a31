"""The third stage of reading a config, which resolves interpolations and deletions, and loads the choices.

Start with `resolution`, which runs the steps in order. `interpolation` replaces each `${...}` with its value, using
`dependencies` and `study_scope` where the value depends on a swept key. `choices` imports a choice's code and reads its
parameters. `metrics` and `zipping` read the keys `metrics`, `recompute` and `zip`.
"""
