# Every key and its default. Lengths are in µm and phases in radians. docs/config.md explains them.
defaults:
  - algorithm: drap
  - optics: paper
  - pupil: circular
  - diversity: five
  - wavefront: zernike
  - noise: paper
  - cluster: local
  - _self_

# The method
relaxation: null # λ or β; null is each algorithm's own
iterations: 100
polish: 20 # AP iterations after the algorithm's
constraint: support # none, support, amplitude or lifted
start: flat # flat, random or near (the truth)
start_distance: 0.01 # of the near start, relative to the truth's norm
tolerance: 0 # stop once a step changes the estimate by less; 0 never stops
epsilon: 0 # the radius of B_ε, relative to the data
divergence: euclidean # of B_ε: euclidean or kl
refine: false # maximum likelihood after the projections
refinement:
  terms: 37
  amplitude_terms: 15
  likelihood: auto # auto, gaussian or poisson
backend: auto # or numpy, the float64 reference

# The stacks
seed: 0
trials: 16
model_error: # how the true instrument differs from what the solver is told
  defocus_scale: 1
  defocus_offset: 0
  na_scale: 1
  shift_x: 0 # pixels
  shift_y: 0

# What is stored
history:
  stride: 10 # iterations between phase errors; 0 keeps only the last
spectral_gap: false # σ₂, and the rate and best λ that it predicts
bound: false # the Cramér–Rao bound
output: null # outputs/<study>-<digest>
label: null # the report's title

# For `drapsweep tune`
tune:
  metric: phase_error
  first_round: 8 # trials before any candidate is dropped
  holdout: 32 # fresh trials that score the winner
  alpha: 0.05
  diversity: false # race the diversity sets too
