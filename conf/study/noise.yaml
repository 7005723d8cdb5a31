# @package _global_
# Compares AP, RAAR and DRAP with the Cramér–Rao bound, at signal-to-noise ratios from 0 to 40 dB.
bound: true
sweep:
  algorithm: [ap, raar, drap]
  noise.snr_db: [0, 10, 20, 30, 40]
