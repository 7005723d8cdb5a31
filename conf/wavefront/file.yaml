# An unwrapped phase or path difference from a file. The array is N × N, or any square that spans the pupil's diameter.
_target_: drapsweep.solver.simulation.wavefronts.PhaseMap
file: ???
scale: 1
