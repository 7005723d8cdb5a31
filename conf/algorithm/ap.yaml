# Alternating projection.
_target_: drapsweep.solver.algorithms.ap
