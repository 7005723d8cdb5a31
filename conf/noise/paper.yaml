# The paper's noise: Poisson, then white Gaussian, then clipped at 0.
_target_: drapsweep.solver.simulation.noise.PaperNoise
snr_db: 10
photons: 1.0e+12
