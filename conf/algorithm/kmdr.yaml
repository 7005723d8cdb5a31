# The Krasnoselski–Mann relaxation of DR; β in (0, 1].
_target_: drapsweep.solver.projection.algorithms.kmdr
