# Cyclic projection on χ and on each image's set in turn.
_target_: drapsweep.solver.projection.algorithms.cyclic
