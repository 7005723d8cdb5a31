# A mask or amplitude from a file: N × N, or any other square that spans the pupil's diameter.
_target_: drapsweep.solver.model.pupils.AmplitudeMap
file: ???
