# λ·DR + (1 − λ)·AP; λ in [0, 1].
_target_: drapsweep.solver.projection.algorithms.drap
