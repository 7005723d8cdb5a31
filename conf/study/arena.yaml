# @package _global_
# Compares every algorithm, yours too, at equal cost: smooth and turbulent, clean and noisy, 2 and 5 planes, two pupils.
budget: 240 # in transforms; the cost of the paper's 100 iterations and 20 steps of polish
polish: 0 # so that each algorithm is judged without closing steps of AP
report.metric: wavefront_error # the phase error uses 37 Zernike terms, which cannot express turbulence
trials: 24
# These relaxations were tuned on other stacks, in the same way as the other algorithms' defaults.
# HIO and KMDR did better still at 1, but there both are the same as DR.
relaxation.drap: 0.6
relaxation.raar: 0.9
relaxation.hio: 0.9
relaxation.kmdr: 0.85
sweep:
  algorithm: glob([*, drap+likelihood, drap+wirtinger])
  preprocess: [none, mask]
  pupil: [circular, obscured]
  diversity: [two, five]
  wavefront: [zernike, kolmogorov]
  noise: [none, paper]
