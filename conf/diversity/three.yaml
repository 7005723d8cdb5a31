# Three planes: one in focus, and one on each side of the focus.
_target_: drapsweep.solver.model.diversity.Defocus
defocus: [-1, 0, 1]
