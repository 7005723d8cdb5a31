"""The last stage of a config: a whole sweep is checked before any work starts.

Start with `validate`.
"""
