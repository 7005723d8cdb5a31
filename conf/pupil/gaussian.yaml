# A Gaussian beam, truncated by the disc.
_target_: drapsweep.solver.model.pupils.Gaussian
waist: 1
