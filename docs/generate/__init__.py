"""The generator of the pages in docs/reference/ that are made from the source's declarations and docstrings.

`make docs` runs it. Start with `__main__`, which lists the pages. Each of `algorithms`, `commands`, `keys`, `python`
and `variables` renders one page. `declared` formats the tables of config keys, and `markdown` has the Markdown helpers.
"""
