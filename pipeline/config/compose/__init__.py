"""The second stage of a config: files, presets and arguments are layered, so that each key has one assignment.

Start with `layers`.
"""
