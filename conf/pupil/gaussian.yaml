# A Gaussian beam, truncated by the disc.
_target_: drapsweep.solver.pupils.Gaussian
waist: 1 # the radius of 1/e² intensity, in pupil radii
