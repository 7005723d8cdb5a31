# The field that sends most of its light to the bright pixels, found by the power method.
_target_: drapsweep.solver.method.starts.Spectral
