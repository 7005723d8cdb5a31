# Atmospheric turbulence; a new screen each trial.
_target_: drapsweep.solver.simulation.wavefronts.Kolmogorov
d_over_r0: 3
tilt: false
