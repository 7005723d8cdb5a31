# In focus and on one side of it.
_target_: drapsweep.solver.model.diversity.Defocus
defocus: [0, 1]
