# A wavefront with given Zernike coefficients, in radians RMS. The list starts with the piston.
_target_: drapsweep.solver.simulation.wavefronts.GivenZernike
coefficients: ???
ordering: fringe
