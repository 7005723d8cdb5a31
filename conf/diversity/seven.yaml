# The paper's set, one step wider.
_target_: drapsweep.solver.model.diversity.Defocus
defocus: [-3, -2, -1, 0, 1, 2, 3]
