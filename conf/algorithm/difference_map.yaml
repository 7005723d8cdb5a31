# Elser's difference map. The relaxation β is in (0, 1].
_target_: drapsweep.solver.projection.rivals.difference_map
