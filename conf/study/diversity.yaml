# @package _global_
# Two to seven planes, by experiment and by theory.
spectral_gap: true
bound: true
sweep:
  algorithm: [ap, raar, drap]
  diversity: [two, three, five, seven]
