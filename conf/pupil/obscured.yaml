# A telescope's pupil: a central obscuration held by spiders.
_target_: drapsweep.solver.model.pupils.Obscured
obscuration: 0.3
spiders: 4
spider_width: 0.03
