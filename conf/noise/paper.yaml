# The paper's noise: Poisson noise, then white Gaussian noise, and then clipping at 0.
_target_: drapsweep.solver.simulation.noise.PaperNoise
snr_db: 10
photons: 1.0e+12
