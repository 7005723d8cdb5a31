"""The third stage of a config: interpolations and deletions give way to plain values, and choices are loaded.

Start with `resolution`.
"""
