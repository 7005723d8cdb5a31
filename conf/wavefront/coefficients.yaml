# Given Zernike coefficients in radians RMS, from the piston on.
_target_: drapsweep.solver.simulation.wavefronts.GivenZernike
coefficients: ???
ordering: fringe
