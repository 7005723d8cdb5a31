# Sets each pixel to 0 that does not stand out from the noise.
_target_: drapsweep.solver.method.preprocessors.Threshold
