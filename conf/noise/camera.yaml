# A camera with shot noise, background, read noise, gain and saturation.
_target_: drapsweep.solver.simulation.noise.CameraNoise
photons: 1.0e+6
budget: stack
background: 0
read_noise: 2
gain: 1
saturation: .inf
background_slope: 0
excess_noise: 1
