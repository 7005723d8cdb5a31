# @package _global_
# Shows where maximum likelihood helps, across noise levels, wavefront sizes, and wavefronts with more than 37 terms.
bound: true
trials: 8
sweep:
  refine: [false, true]
  noise.snr_db: [0, 10, 20, 40]
  wavefront.rms: [0.5, 1, 2, 4]
  wavefront.last: [37, 49]
