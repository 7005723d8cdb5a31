"""The conversion of DataFrames into tables of text. docs/reference/tables.md describes their columns.

Start with `formats`, which defines `Table` and renders it, and `columns`, which formats each statistic. `listings`
builds the summary and the table of pairs from those. `answers` builds the report's first table, and `topic_tables`,
`leaderboard` and `pivot` the others. `paper` narrows a main table, and `latex_layout` fits any table to a page.
"""
