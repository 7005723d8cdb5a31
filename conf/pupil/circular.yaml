# A clear, evenly lit disc.
_target_: drapsweep.solver.model.pupils.Circular
