# @package _global_
# Every algorithm, your own included, at equal cost: smooth and turbulent, clean and noisy, 2 and 5 planes, two pupils.
budget: 240 # what the paper's 100 + 20 iterations cost
polish: 0 # each method as itself
report.metric: wavefront_error # 37 terms cannot express turbulence
trials: 24
# Found as the rivals' defaults were, on other stacks. HIO and KMDR did better still at 1, where both are DR.
relaxation.drap: 0.6
relaxation.raar: 0.9
relaxation.hio: 0.9
relaxation.kmdr: 0.85
sweep:
  algorithm: glob(*)
  pupil: [circular, obscured]
  diversity: [two, five]
  wavefront: [zernike, kolmogorov]
  noise: [none, paper]
