# The paper's five defocus planes, and one more on each side.
_target_: drapsweep.solver.model.diversity.Defocus
defocus: [-3, -2, -1, 0, 1, 2, 3]
