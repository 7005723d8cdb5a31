# Shot noise, background, read noise, gain and saturation.
_target_: drapsweep.solver.simulation.noise.CameraNoise
photons: 1.0e+6
budget: stack # the photons are shared by the stack; or image, for that many in each
background: 0 # electrons a pixel
read_noise: 2 # electrons RMS
gain: 1 # counts an electron
saturation: .inf # counts
