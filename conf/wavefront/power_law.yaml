# A polished surface, whose power spectrum falls as f^(−exponent); a new one each trial.
_target_: drapsweep.solver.simulation.wavefronts.PowerLaw
rms: 0.5
exponent: 3
