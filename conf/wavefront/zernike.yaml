# Random Fringe Zernike terms, new in each trial. A term of radial order n is drawn as N(0, 1) / n.
_target_: drapsweep.solver.simulation.wavefronts.RandomZernike
rms: 1
first: 4
last: 37
