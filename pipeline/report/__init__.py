"""From DataFrames to tables, figures, findings and pages.

Start with `glance` for what a command prints, and with `study` for the report's folder.
"""
