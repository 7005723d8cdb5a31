# Wirtinger flow: gradient descent on the squared error of the intensities, with a line search.
_target_: drapsweep.solver.projection.descents.wirtinger
