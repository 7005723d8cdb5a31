"""This package turns a command's arguments and config files into a checked `Study`.

Start with `study`, which calls the five stages in order: `parse`, `compose`, `resolve`, `expand` and `checks`.
`study_file` goes the other way, and writes a sweep as a YAML file. `clusters` declares the keys of the `cluster` group.
"""
