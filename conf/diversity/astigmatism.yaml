# Each plane adds an amount of one Fringe Zernike term, in radians RMS. Term 5 is astigmatism.
_target_: drapsweep.solver.model.diversity.ZernikeTerm
term: 5
amounts: [-3.6, -1.8, 0, 1.8, 3.6]
