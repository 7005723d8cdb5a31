# A telescope's pupil: a central obscuration held by spiders.
_target_: drapsweep.solver.pupils.Obscured
obscuration: 0.3 # in pupil radii, like the width
spiders: 4
spider_width: 0.03
