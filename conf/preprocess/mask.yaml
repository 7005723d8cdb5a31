# Sets each pixel to 0 where the smoothed image does not stand out from the noise.
_target_: drapsweep.solver.method.preprocessors.NoiseMask
