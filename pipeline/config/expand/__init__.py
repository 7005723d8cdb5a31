"""The fourth stage of a config: typed values, zips, intervals and exclusions make a sweep.

Start with `assemble`.
"""
