"""Studies whose results decide which runs come next: stopping rules, races, searches and limits.

For a study that stops itself, read `stopping`, which decides when to examine the results and asks for more trials.
Then read `stopping_rules`, which has the statistical tests that say whether the trials so far are enough.

For the `tune` command, read `race`, which drops candidates as they fall behind, and then `tuner`, which sets up the
races and picks the winners. `race_runner` gets the runs done, and `objective` reads what they are raced on.
`winners`, `winners_table` and `tuning_warnings` present the result. `search` tunes keys that are given as intervals,
with candidates from `proposals`.

For the `find` command, read `limit_search`, which chooses where to run, and then `finder`, which gets those runs done.

docs/methods/stopping.md, docs/methods/tuning.md and docs/methods/limits.md describe the methods.
"""
