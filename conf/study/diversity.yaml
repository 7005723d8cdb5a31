# @package _global_
# Compares sets of two to seven planes, by experiment and by theory (the spectral gap and the Cramér–Rao bound).
spectral_gap: true
bound: true
sweep:
  algorithm: [ap, raar, drap]
  diversity: [two, three, five, seven]
