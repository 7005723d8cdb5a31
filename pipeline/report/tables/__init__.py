"""The conversion of DataFrames into tables of text. docs/reference/tables.md describes their columns.

Start with `formats`, which defines `Table` and renders it, and `columns`, which formats each statistic. `listings`
builds the summary and the table of pairs from those. `topic_tables`, `leaderboard` and `pivot` build the other tables,
and `latex` escapes text.
"""
