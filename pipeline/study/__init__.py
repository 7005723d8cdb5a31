"""The model of a study: its keys, its cells and what is recorded of each run. It knows nothing of Hydra or of stores.

Start with `cells`. A `Sweep` describes a table of cells, and `union` joins sweeps.
"""
