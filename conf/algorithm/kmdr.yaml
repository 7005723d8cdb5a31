# The Krasnoselski–Mann relaxation of Douglas–Rachford. The relaxation β is in (0, 1].
_target_: drapsweep.solver.projection.algorithms.kmdr
