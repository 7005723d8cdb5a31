"""DataFrames as tables of text. docs/reference/tables.md gives their columns.

Start with `listings`.
"""
