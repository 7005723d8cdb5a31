# An independent random phase in each pixel.
_target_: drapsweep.solver.method.starts.random
