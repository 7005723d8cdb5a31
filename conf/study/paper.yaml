# @package _global_
# Repeats the paper's comparison of six algorithms on the same noisy stacks.
trials: 32
sweep:
  algorithm: [ap, dr, kmdr, hio, raar, drap]
