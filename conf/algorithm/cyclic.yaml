# Cyclic projection: on the constraint set χ, and then on each image's set in turn.
_target_: drapsweep.solver.projection.algorithms.cyclic
