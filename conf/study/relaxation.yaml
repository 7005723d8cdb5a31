# @package _global_
# Finds the best relaxation (λ or β) of each algorithm, with AP as a baseline.
sweep:
  algorithm: [ap, kmdr, hio, raar, drap]
  relaxation: range(0.05, 1, 0.1)
