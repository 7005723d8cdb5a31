# Alternating projection with momentum, whose weight is algorithm.momentum.
_target_: drapsweep.solver.projection.rivals.fast_ap
