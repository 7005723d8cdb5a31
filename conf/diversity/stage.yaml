# Planes at given positions of the focus stage, in µm. Their phase is exact at any NA.
_target_: drapsweep.solver.model.diversity.Stage
z: [-40, -20, 0, 20, 40]
