# @package _global_
# Compares DRAP's observed local rate of convergence, without noise, with the rate that σ₂ predicts.
noise: none
start: near
backend: numpy # in float32, the error would reach the rounding floor before the rate settles
optics.size: 128
iterations: 300
polish: 0
tolerance: 1.0e-14
history.stride: 0
spectral_gap: true
trials: 4
sweep:
  relaxation: range(0, 1.05, 0.1)
