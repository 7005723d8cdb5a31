"""The figures of a report, drawn with Matplotlib.

Start with `style`, which sets how all figures look, and `panels`, which lays them out. `lines` styles each method's
line, `scales` turns a swept key into an axis, and `saving` writes the files. Each of the other modules draws the
figures on one topic, and `distributions` is a good first example.
"""
