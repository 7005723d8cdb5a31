"""The model of a study: its keys, its cells and the variables that are recorded of each run.

This package knows nothing of Hydra or of stores. Read it in this order:

- `settings` defines a method and a condition, and `keys` lists the keys that set them.
- `cells` defines the table of (method, condition) pairs that a study solves.
- `axes` and `sweep` describe such a table as users do, by the values of the swept keys.
- `union` joins several sweeps into one, after `differences` has checked that they are compatible.
- `variables` declares what is recorded of a `run`, and `records` holds the values.

The other modules (`values`, `intervals`, `rounding`, `limits` and `digest`) support these.
"""
