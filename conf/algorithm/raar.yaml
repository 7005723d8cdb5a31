# Relaxed averaged alternating reflections. The relaxation β is in (0, 1].
_target_: drapsweep.solver.projection.algorithms.raar
