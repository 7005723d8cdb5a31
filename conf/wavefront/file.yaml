# An unwrapped phase from a file: N × N, or any other square that spans the pupil's diameter.
_target_: drapsweep.solver.simulation.wavefronts.PhaseMap
file: ???
scale: 1 # to radians: 6.283185 for a map in waves
