# Douglas–Rachford.
_target_: drapsweep.solver.algorithms.dr
