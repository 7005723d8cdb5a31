# Alternating projection.
_target_: drapsweep.solver.projection.algorithms.ap
