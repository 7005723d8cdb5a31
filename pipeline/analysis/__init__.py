"""The analysis of a study's results, from its xarray dataset to DataFrames.

Start with `runs`, which arranges a dataset as methods × conditions × trials. Then read `sample`, which holds one metric
of those runs, and `describe`, which summarises it. `analysis` caches the results that a report needs. Most other
modules compute one table each.

`datasets`, `pooling` and `joins`, in that order, turn a dataset that a user has joined or masked back into one study.
"""
