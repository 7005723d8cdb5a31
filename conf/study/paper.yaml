# @package _global_
# The paper's comparison: six algorithms on the same noisy stacks.
trials: 32
sweep:
  algorithm: [ap, dr, kmdr, hio, raar, drap]
