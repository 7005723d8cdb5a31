# Two planes: one in focus, and one out of focus.
_target_: drapsweep.solver.model.diversity.Defocus
defocus: [0, 1]
