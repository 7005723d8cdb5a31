# The recommended method. It needs no settings, and tries harder only if its fit is poor.
_target_: drapsweep.solver.method.auto.auto
