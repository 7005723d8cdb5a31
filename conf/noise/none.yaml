# No noise: the images are the exact intensities.
_target_: drapsweep.solver.simulation.noise.NoNoise
