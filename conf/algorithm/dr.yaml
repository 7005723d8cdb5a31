# Douglas–Rachford.
_target_: drapsweep.solver.projection.algorithms.dr
