# @package _global_
# The algorithms from 0 to 40 dB, beside the Cramér–Rao bound.
bound: true
sweep:
  algorithm: [ap, raar, drap]
  noise.snr_db: [0, 10, 20, 30, 40]
