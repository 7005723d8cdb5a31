# Atmospheric turbulence, with a new phase screen in each trial.
_target_: drapsweep.solver.simulation.wavefronts.Kolmogorov
d_over_r0: 3
tilt: false
