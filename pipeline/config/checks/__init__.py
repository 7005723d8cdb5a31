"""Checks of a whole sweep, which are made before any work starts.

Start with `validate`, which builds the sweep's optics, pupils and other components to find faults that no single key
shows. It uses `maps` for wavefront files, and `pairings` for parts that must suit each other. `study_modes` checks the
keys of stopping rules, of searches and of studies of the Cramér–Rao bound. Those checks are the last stage of loading a
config. `undersampling` words the warnings of too coarse a grid, which the commands and the report ask for later.
"""
