# @package _global_
# Where maximum likelihood helps: noise, wavefront size, and wavefronts that 37 terms do not span.
bound: true
trials: 8
sweep:
  refine: [false, true]
  noise.snr_db: [0, 10, 20, 40]
  wavefront.rms: [0.5, 1, 2, 4]
  wavefront.last: [37, 49]
