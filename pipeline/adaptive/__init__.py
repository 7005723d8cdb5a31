"""Studies whose results decide which runs come next: stopping rules, races and searches.

Start with `stopping` or `tuner`. The methods are in docs/methods/stopping.md and docs/methods/tuning.md.
"""
