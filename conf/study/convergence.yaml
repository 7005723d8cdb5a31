# @package _global_
# DRAP's local rate without noise, predicted from σ₂ and observed.
noise: none
start: near
backend: numpy # float32 would reach its floor before the rate settles
optics.size: 128
iterations: 300
polish: 0
tolerance: 1.0e-14
history.stride: 0
spectral_gap: true
trials: 4
sweep:
  relaxation: range(0, 1.05, 0.1)
