# Misell's algorithm, which projects on each image's set in turn, and on the constraint set χ after every image.
_target_: drapsweep.solver.projection.rivals.misell
