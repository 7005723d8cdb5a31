"""From a study's dataset to DataFrames.

Start with `runs`, which arranges a dataset as methods × conditions × trials, and then `sample` and `describe`.
"""
