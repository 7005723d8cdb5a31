# Random Fringe terms, each N(0, 1) / n; a new wavefront each trial.
_target_: drapsweep.solver.simulation.wavefronts.RandomZernike
rms: 1
first: 4
last: 37
