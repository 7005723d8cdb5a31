# The phase of the field that sends most of its light to the bright pixels.
_target_: drapsweep.solver.method.starts.Spectral
