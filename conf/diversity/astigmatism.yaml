# Amounts of one Fringe term, in radians RMS.
_target_: drapsweep.solver.model.diversity.ZernikeTerm
term: 5
amounts: [-3.6, -1.8, 0, 1.8, 3.6]
