# The true field plus white noise, whose size is start_distance.
_target_: drapsweep.solver.method.starts.near
