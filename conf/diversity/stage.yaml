# Stage positions in µm, exact at any NA.
_target_: drapsweep.solver.model.diversity.Stage
z: [-40, -20, 0, 20, 40]
