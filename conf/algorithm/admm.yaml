# ADMM for Gaussian noise: Douglas–Rachford, with a proximal step of weight algorithm.rho in place of P_B.
_target_: drapsweep.solver.projection.rivals.admm
