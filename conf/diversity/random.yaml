# Random phase masks, the same in every trial.
_target_: drapsweep.solver.diversity.RandomMasks
planes: 5
seed: 0
