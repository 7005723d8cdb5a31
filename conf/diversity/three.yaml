# In focus and on both sides of it.
_target_: drapsweep.solver.model.diversity.Defocus
defocus: [-1, 0, 1]
