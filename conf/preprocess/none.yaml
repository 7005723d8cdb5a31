# The images as they were recorded.
_target_: drapsweep.solver.method.preprocessors.none
