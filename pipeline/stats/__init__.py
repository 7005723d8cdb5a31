"""Statistics of arrays, which know nothing of studies or datasets.

Start with `comparison`. The tests are defined in docs/methods/verdicts.md.
"""
