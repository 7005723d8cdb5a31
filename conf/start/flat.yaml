# A flat phase over the aperture.
_target_: drapsweep.solver.method.starts.flat
