# A 0.5 m f/12 telescope with a 35% obscuration, 5.5 µm pixels and a 100 nm band at 650 nm.
optics: {f_number: 12, wavelength: 650nm, pixel_size: 5.5um, size: 64}
pupil: obscured
pupil.obscuration: 0.35
pupil.spider_width: 0.05
imaging: {bandwidth: 100nm, pixel_fill: 1}
wavefront.rms: 80nm
diversity: stage
diversity.z: [-1mm, 0, 1mm]
noise: camera
noise.photons: 3e4
noise.read_noise: 2
algorithm: auto
