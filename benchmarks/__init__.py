"""Benchmarks of drapsweep's speed, scale, accuracy and statistical error rates.

Run them with `python -m benchmarks [NAME...]`. `__main__` lists the names. Each name is a module whose `make_tables`
yields the tables to print. Speeds are compared as ratios within one run, because a machine's speed drifts.

The other modules are shared code. Start with `harness`, which times functions and watches commands. `textbook` is the
plain NumPy solver that serves as the baseline, `multirun` wraps it in a Hydra app, `peers` sets up other packages, and
`rigs` simulates stacks with prysm.
"""
