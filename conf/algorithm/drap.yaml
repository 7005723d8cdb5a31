# The combination λ·DR + (1 − λ)·AP of Douglas–Rachford and alternating projection. The relaxation λ is in [0, 1].
_target_: drapsweep.solver.projection.algorithms.drap
