# Hybrid input-output; β in (0, 1].
_target_: drapsweep.solver.projection.algorithms.hio
