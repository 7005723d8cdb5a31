"""From a command's arguments and files to a checked study.

Start with `study`, which calls the stages in order: `parse`, `compose`, `resolve`, `expand` and `checks`.
"""
