# @package _global_
# The best λ or β of each algorithm, with AP for scale.
sweep:
  algorithm: [ap, kmdr, hio, raar, drap]
  relaxation: range(0.05, 1, 0.1)
