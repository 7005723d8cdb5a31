# Cyclic relaxed Douglas–Rachford, over the constraint set χ and each image's set. The relaxation λ is in [0, 1].
_target_: drapsweep.solver.projection.rivals.cdr
