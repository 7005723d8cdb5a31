# @package _global_
# Tests whether the ranking holds on a real camera. From an ideal camera, one effect at a time grows in three steps.
optics.size: 128
report.metric: wavefront_error
budget: 240 # the budget and the relaxations are those of study=arena
polish: 0
relaxation.drap: 0.6
relaxation.raar: 0.9
trials: 24
# The last three points raise the NA, and shrink the pixels so that the pupil keeps its size on the grid.
zip:
  [imaging.bandwidth, imaging.pixel_fill, imaging.blur, imaging.source_size, model_error.drift, imaging.vectorial, optics.na, optics.pixel_size]
sweep:
  algorithm: [ap, raar, drap, admm, wirtinger, lbfgs]
  noise.snr_db: [10, 30]
  imaging.bandwidth:   [0, 0.05, 0.1, 0.2, 0,   0, 0,   0,   0,   0,   0,   0, 0,   0,   0,   0, 0, 0, 0]
  imaging.pixel_fill:  [0, 0,    0,   0,   0.5, 1, 2,   0,   0,   0,   0,   0, 0,   0,   0,   0, 0, 0, 0]
  imaging.blur:        [0, 0,    0,   0,   0,   0, 0,   0.1, 0.2, 0.4, 0,   0, 0,   0,   0,   0, 0, 0, 0]
  imaging.source_size: [0, 0,    0,   0,   0,   0, 0,   0,   0,   0,   0.5, 1, 1.5, 0,   0,   0, 0, 0, 0]
  model_error.drift:   [0, 0,    0,   0,   0,   0, 0,   0,   0,   0,   0,   0, 0,   0.1, 0.3, 1, 0, 0, 0]
  imaging.vectorial:   [false, false, false, false, false, false, false, false, false, false, false, false, false, false, false, false, true, true, true]
  optics.na: [0.25, 0.25, 0.25, 0.25, 0.25, 0.25, 0.25, 0.25, 0.25, 0.25, 0.25, 0.25, 0.25, 0.25, 0.25, 0.25, 0.5, 0.8, 0.95]
  optics.pixel_size: [0.44, 0.44, 0.44, 0.44, 0.44, 0.44, 0.44, 0.44, 0.44, 0.44, 0.44, 0.44, 0.44, 0.44, 0.44, 0.44, 0.22, 0.1375, 0.1158]
