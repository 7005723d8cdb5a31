# An unwrapped phase or path difference from a file: N × N, or any other square that spans the pupil's diameter.
_target_: drapsweep.solver.simulation.wavefronts.PhaseMap
file: ???
scale: 1
