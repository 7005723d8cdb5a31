# Atmospheric turbulence; a new screen each trial.
_target_: drapsweep.solver.simulation.wavefronts.Kolmogorov
d_over_r0: 3 # the pupil's diameter over Fried's parameter
tilt: false # keep tip and tilt
