# Maximum likelihood on the raw images, inside the budget. It takes the refinement.* keys.
_target_: drapsweep.solver.method.fits.likelihood
