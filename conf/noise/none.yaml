# Exact intensities.
_target_: drapsweep.solver.simulation.noise.NoNoise
