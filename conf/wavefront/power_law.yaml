# A polished surface, whose power spectrum falls as f^(−exponent). Each trial has a new surface.
_target_: drapsweep.solver.simulation.wavefronts.PowerLaw
rms: 0.5
exponent: 3
