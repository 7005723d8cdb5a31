# L-BFGS on the squared error of the modulus, with one complex unknown for each pixel.
_target_: drapsweep.solver.projection.descents.lbfgs
