# Cyclic projection on χ and on each image's set in turn.
_target_: drapsweep.solver.algorithms.cyclic
