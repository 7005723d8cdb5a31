# The paper's imaging system.
_target_: drapsweep.solver.model.optics.Optics
na: 0.25
wavelength: 0.633
pixel_size: 0.44
size: 256
index: 1
