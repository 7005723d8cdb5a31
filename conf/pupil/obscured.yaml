# A telescope's pupil, with a central obscuration that is held by spider vanes.
_target_: drapsweep.solver.model.pupils.Obscured
obscuration: 0.3
spiders: 4
spider_width: 0.03
spider_angle: 0
