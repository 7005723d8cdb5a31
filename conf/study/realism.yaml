# @package _global_
# Does the ranking hold on a real camera? From the ideal one, each effect grows alone, in three steps.
optics.size: 128
report.metric: wavefront_error
budget: 240 # as in the arena, with its relaxations
polish: 0
relaxation.drap: 0.6
relaxation.raar: 0.9
trials: 24
# The last points raise the NA, with pixels that keep the pupil's size on the grid.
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
